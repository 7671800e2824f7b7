# shellcheck shell=sh
command -v pip3 >/dev/null || packages 'python3 python3-pip python3-devel gcc' 'python3 python3-pip python3-venv python3-dev gcc' 'python3 py3-pip python3-dev build-base'
