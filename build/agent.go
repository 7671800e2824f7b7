package build

import (
	"cmp"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/buildkit/frontend/dockerfile/instructions"

	"yoq/internal/fdpass"
)

// addAgent mounts a relay to an SSH agent. The agent's own socket could not be
// given the mode and owner that the step asks for.
func (r *running) addAgent(m *instructions.Mount) error {
	id := cmp.Or(m.CacheID, "default")
	agent, given := r.SSH[id]
	r.dependOn("the SSH agent "+id, fmt.Sprint(given))
	if !given && m.Required {
		return fmt.Errorf("the SSH agent %s is required; give it with --ssh %[1]s", id)
	} else if !given {
		return nil
	}
	target := r.absolute(cmp.Or(m.Target, fmt.Sprint("/run/buildkit/ssh_agent.", r.agents)))
	r.agents++
	if !slices.ContainsFunc(r.Env, func(v string) bool { return strings.HasPrefix(v, "SSH_AUTH_SOCK=") }) {
		r.Env = append(r.Env, "SSH_AUTH_SOCK="+target)
	}
	r.mountLater(target, false, func(dir string) (string, error) {
		socket := filepath.Join(dir, "agent")
		listener, err := fdpass.Listen(socket)
		if err != nil {
			return "", err
		}
		r.release = append(r.release, listener)
		go func() {
			for {
				client, err := listener.AcceptUnix()
				if err != nil {
					return
				}
				go relay(client, agent)
			}
		}()
		return socket, setAttributes(socket, m, 0o600)
	})
	return nil
}

func relay(client *net.UnixConn, socket string) {
	defer client.Close()
	agent, err := fdpass.Dial(socket)
	if err != nil {
		return
	}
	defer agent.Close()
	go func() {
		_, _ = io.Copy(agent.UnixConn, client)
		_ = agent.CloseWrite()
	}()
	_, _ = io.Copy(client, agent.UnixConn)
}
