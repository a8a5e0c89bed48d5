# Prometheus alert rules. They expect the scrape job to be named hemoserve.
groups:
  - name: hemoserve
    rules:
      - alert: HemoServerDown
        expr: up{job="hemoserve"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A replica does not answer scrapes. Check that the others have room for its beds.

      - alert: HemoBedsFallBehind
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(hemo_queue_lag_seconds_bucket[5m]))) > 0.25
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Messages wait over 250 ms for a worker. Add workers or replicas.

      - alert: HemoRefusingWork
        expr: sum by (instance) (rate(hemo_calls_total{outcome=~"OVERLOADED|TOO_MANY_STREAMS"}[5m])) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: New work is being refused. Add workers or replicas.

      - alert: HemoCallsFailing
        expr: sum by (instance, outcome) (increase(hemo_calls_total{outcome=~"INTERNAL|MODEL_FAILED"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Sound requests failed. The audit log names the model and the request.

      - alert: HemoModelWillNotLoad
        expr: hemo_model_problems > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: A version will not load. Run hemo models verify.

      - alert: HemoMostlyWithheld
        expr: |
          sum by (model) (rate(hemo_answered_seconds_total{quality="withheld"}[15m]))
            / sum by (model) (rate(hemo_answered_seconds_total[15m])) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Over half of the signal gets no estimate. hemo_flagged_seconds_total says why.

      - alert: HemoModelDrifting
        expr: |
          sum by (model, version) (increase(hemo_cuff_error_mmhg_sum{quantity="systolic"}[6h]))
            / sum by (model, version) (increase(hemo_cuff_error_mmhg_count{quantity="systolic"}[6h])) > 15
          and sum by (model, version) (increase(hemo_cuff_error_mmhg_count{quantity="systolic"}[6h])) >= 30
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Estimates miss the next cuff by over 15 mmHg on average. Consider hemo models rollback.

      - alert: HemoCandidateDisagrees
        expr: |
          sum by (candidate) (rate(hemo_shadow_disagreement_mmhg_sum{quantity="systolic"}[1h]))
            / sum by (candidate) (rate(hemo_shadow_disagreement_mmhg_count{quantity="systolic"}[1h])) > 10
        for: 30m
        labels: {severity: info}
        annotations:
          summary: A candidate differs from production by over 10 mmHg. Find out why before promoting it.
