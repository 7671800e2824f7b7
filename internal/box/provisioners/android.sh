# shellcheck shell=sh
# The SDK's licence is for the user to accept, so this stops at a JDK and the platform tools.
packages 'java-latest-openjdk-devel android-tools unzip' 'default-jdk-headless adb unzip' 'openjdk17-jdk android-tools unzip bash'
