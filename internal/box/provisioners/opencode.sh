# shellcheck shell=sh
command -v npm >/dev/null || packages 'nodejs npm' 'nodejs npm' 'nodejs npm'
npm install --global opencode-ai
