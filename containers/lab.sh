#!/bin/sh
# Starts JupyterLab. The notebooks go into the mounted folder, so that edits outlive the container.
set -eu
mkdir -p notebooks
for source in /opt/fem-eig/demos/notebooks/*.py; do
    notebook=notebooks/$(basename "$source" .py).ipynb
    [ -e "$notebook" ] || jupytext --quiet --output "$notebook" "$source"
done
exec jupyter lab --no-browser "$@"
