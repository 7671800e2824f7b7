# shellcheck shell=sh
command -v go >/dev/null || packages 'golang make' 'golang-go gcc libc6-dev make' 'go build-base'
# A project may need a later Go than the distribution's.
mkdir -p /etc/profile.d
cat >/etc/profile.d/go.sh <<'EOF'
export GOTOOLCHAIN=auto PATH="$PATH:$HOME/go/bin"
EOF
