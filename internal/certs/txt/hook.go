package txt

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"

	"yoq/internal/asuser"
)

const hookTimeout = 2 * time.Minute

// Hook is a program of the user's. It gets a last argument, present or cleanup, and the record in its environment.
type Hook struct {
	Command []string
	Dir     string
	// Both are added to the environment. The secrets' values are kept out of errors.
	Env     []string
	Secrets map[string]string
}

// Add implements [Provider].
func (h Hook) Add(ctx context.Context, r Record) error { return h.run(ctx, "present", r) }

// Remove implements [Provider].
func (h Hook) Remove(ctx context.Context, r Record) error { return h.run(ctx, "cleanup", r) }

func (h Hook) run(ctx context.Context, action string, r Record) error {
	ctx, cancel := context.WithTimeout(ctx, hookTimeout)
	defer cancel()
	cmd := asuser.Command(ctx, h.Command[0], slices.Concat(h.Command[1:], []string{action})...)
	cmd.Dir, cmd.Env = h.Dir, slices.Concat(os.Environ(), h.Env)
	for key, value := range h.Secrets {
		cmd.Env = append(cmd.Env, key+"="+value)
	}
	cmd.Env = append(cmd.Env, "YOQ_ACME_ACTION="+action, "YOQ_ACME_RECORD="+r.Name, "YOQ_ACME_VALUE="+r.Value)
	var said head
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &said, &said, time.Second
	// A script's children end with it.
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = new(syscall.SysProcAttr)
	}
	cmd.SysProcAttr.Setpgid = true
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) }

	err := cmd.Run()
	if err == nil || errors.Is(err, exec.ErrWaitDelay) {
		return nil
	} else if ctx.Err() != nil {
		err = errors.New("it did not end in time")
	}
	output := string(said)
	for key, value := range h.Secrets {
		if value = strings.TrimSpace(value); value != "" {
			output = strings.ReplaceAll(output, value, "$"+key)
		}
	}
	if output = Excerpt(output); output != "" {
		return fmt.Errorf("hook %s: %w: %s", h.Command[0], err, output)
	}
	return fmt.Errorf("hook %s: %w", h.Command[0], err)
}

// head keeps the start of what is written to it.
type head []byte

func (h *head) Write(p []byte) (int, error) {
	*h = append(*h, p[:min(len(p), maxReply-len(*h))]...)
	return len(p), nil
}
