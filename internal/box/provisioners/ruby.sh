# shellcheck shell=sh
command -v bundle >/dev/null ||
	packages 'ruby ruby-devel rubygem-bundler gcc make redhat-rpm-config' 'ruby ruby-dev ruby-bundler build-essential' 'ruby ruby-dev ruby-bundler build-base'
