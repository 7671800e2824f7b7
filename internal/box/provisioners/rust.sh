# shellcheck shell=sh
command -v cargo >/dev/null || packages 'cargo clippy rustfmt gcc' 'cargo rustfmt gcc libc6-dev pkg-config' 'cargo rustfmt build-base'
