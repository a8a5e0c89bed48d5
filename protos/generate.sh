#!/bin/sh
# Usage: generate.sh PYTHON FOLDER. Writes the stubs of hemo.v1 under FOLDER.
set -eu
root=$(dirname "$0")
"$1" -m grpc_tools.protoc -I "$root" --python_out="$2" --pyi_out="$2" "$root"/hemo/v1/*.proto
"$1" -m grpc_tools.protoc -I "$root" --grpc_python_out="$2" $(grep -l '^service ' "$root"/hemo/v1/*.proto)
