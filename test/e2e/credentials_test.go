package e2e

import (
	"encoding/base64"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"yoq/test/testhost"
)

const dockerConfig = ".docker/config.json"

var encodedAccount = base64.StdEncoding.EncodeToString([]byte(testhost.RegistryUser + ":" + testhost.RegistryPassword))

func TestLoginAndLogout(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry := h.StartTokenRegistry().Addr
		private := registry + "/private/busybox"
		config := writeAtHome(t, h, dockerConfig, `{"psFormat": "table {{.Names}}", "auths": {"other.test": {"auth": "YTpi"}}}`)
		h.Yoq("pull", testhost.Busybox)

		expectRefusal(t, h, 1, "password", "login", "-u", testhost.RegistryUser, "-p", "wrong", registry)
		expectRefusal(t, h, 1, "yoq login "+registry, "push", "-q", testhost.Busybox, private)

		login := h.Command("yoq", "login", "--username", testhost.RegistryUser, "--password-stdin", "http://"+registry+"/")
		login.Stdin = strings.NewReader(testhost.RegistryPassword + "\r\n")
		if got := h.Output(login); got != "Login Succeeded" {
			t.Errorf("login printed %q", got)
		}
		h.Yoq("push", testhost.Busybox, private)
		skopeo(h, "inspect", "--tls-verify=false", "--authfile", config, "docker://"+private)

		h.Yoq("logout", registry)
		expectRefusal(t, h, 1, "yoq login "+registry, "pull", "-q", private)
		left, err := os.ReadFile(config)
		check(t, err)
		if text := string(left); strings.Contains(text, encodedAccount) || !strings.Contains(text, "YTpi") || !strings.Contains(text, "psFormat") {
			t.Errorf("want the file as it was before the login, have %s", text)
		}
	})
}

func TestLoginAsksOnATerminal(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry := startFront(t, behindPassword(passOn.ServeHTTP))
		expectRefusal(t, h, 1, "--password-stdin", "login", registry)

		term := inTerminal(h, "login", registry)
		term.Expect("Username: ")
		term.Type(testhost.RegistryUser + "\r")
		term.Expect("Password: ")
		term.Type(testhost.RegistryPassword + "\r")
		if screen := expectEnd(t, term, 0); strings.Contains(screen, testhost.RegistryPassword) {
			t.Errorf("the terminal shows the password: %q", screen)
		}
		h.Yoq("pull", registry+"/busybox")
		if mode := h.Output(h.Command("stat", "-c", "%u %a", filepath.Join(h.Home, dockerConfig))); mode != fmt.Sprint(h.UID(), " 600") {
			t.Errorf("the file's owner and mode are %s", mode)
		}
	})
}

func TestDockerConfigInItsUsualForms(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry := startFront(t, behindPassword(passOn.ServeHTTP))
		image := registry + "/busybox"
		usual := fmt.Sprintf(`{"auths": {%q: {"auth": %q}}}`, registry, encodedAccount)
		for _, config := range []string{
			usual,
			"\ufeff" + usual + "\r\n",
			fmt.Sprintf(`{"auths": {"https://%s/v1/": {"auth": %q}}}`, registry, encodedAccount),
			fmt.Sprintf(`{"auths": {%q: {"username": %q, "password": %q}}}`, registry, testhost.RegistryUser, testhost.RegistryPassword),
		} {
			writeAtHome(t, h, dockerConfig, config)
			if got := h.Try(h.Command("yoq", "pull", image)); got.Status != 0 {
				t.Errorf("with %q: %s", config, got.Stderr)
			}
		}

		writeAtHome(t, h, dockerConfig, "")
		expectRefusal(t, h, 1, "yoq login", "pull", "-q", image)
		writeAtHome(t, h, dockerConfig, `{"auths": `)
		expectRefusal(t, h, 1, dockerConfig, "pull", "-q", image)

		h.Setenv("DOCKER_CONFIG", filepath.Dir(writeAtHome(t, h, "elsewhere/config.json", usual)))
		h.Yoq("pull", image)
	})
}

// vaultHelper keeps one account in a file beside itself.
const vaultHelper = `#!/bin/sh
[ "$(id -u)" = "$HELPER_UID" ] || exit 1 # as D-Bus would have it
case $1 in
store) cat >"$0.json" ;;
erase) rm "$0.json" ;;
get) cat "$0.json" 2>/dev/null || { echo "credentials not found in native keychain"; exit 1; } ;;
esac
`

func TestCredentialHelpers(t *testing.T) {
	testhost.Both(t, testhost.Config{}, func(t *testing.T, h *testhost.Host) {
		registry := startFront(t, behindPassword(passOn.ServeHTTP))
		image := registry + "/busybox"
		helper := writeAtHome(t, h, "bin/docker-credential-vault", vaultHelper)
		h.Setenv("PATH", h.Getenv("PATH")+":"+filepath.Dir(helper))
		h.Setenv("HELPER_UID", fmt.Sprint(h.UID()))
		authsFor := func(host string) string { return fmt.Sprintf(`{"auths": {%q: {"auth": %q}}}`, host, encodedAccount) }

		for _, setting := range []string{
			`{"credsStore": "vault"}`,
			fmt.Sprintf(`{"credsStore": "nonesuch", "credHelpers": {%q: "vault"}}`, registry),
		} {
			config := writeAtHome(t, h, dockerConfig, setting)
			logIn(h, registry)
			h.Yoq("pull", image)
			if holders := h.Output(h.Command("grep", "-le", testhost.RegistryPassword, "-e", encodedAccount, config, helper+".json")); holders != helper+".json" {
				t.Errorf("with %s the password is in %s", setting, holders)
			}
			h.Yoq("logout", registry)
			expectRefusal(t, h, 1, "yoq login", "pull", "-q", image)
			h.Setenv("DOCKER_AUTH_CONFIG", authsFor("elsewhere.test")) // That is to make no difference.
		}

		writeAtHome(t, h, dockerConfig, `{"credsStore": "nonesuch"}`)
		expectRefusal(t, h, 1, "docker-credential-nonesuch", "pull", "-q", image)
		h.Setenv("DOCKER_AUTH_CONFIG", authsFor(registry))
		h.Yoq("pull", "-q", image)
	})
}
