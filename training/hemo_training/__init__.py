"""Recipes, the corpus and scoring, behind `hemo train` and `hemo evaluate`. No public API."""
