package nvidia

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"yoq/internal/mountns"
	"yoq/internal/thread"
)

// MPS is the control daemon of the Multi-Process Service, which keeps its files in Dir.
type MPS struct {
	Root Root
	Dir  string
}

func (m MPS) control(ctx context.Context, uuids []string, input string, args ...string) error {
	program := m.Root.program("nvidia-cuda-mps-control")
	if program == "" {
		return errors.New("nvidia-cuda-mps-control is missing; install the driver's compute utilities")
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	// A pipe would stay open in the daemon.
	output, err := os.Create(filepath.Join(m.Dir, "output"))
	if err != nil {
		return err
	}
	defer output.Close()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(os.Environ(),
		"CUDA_MPS_PIPE_DIRECTORY="+m.Dir+"/pipe",
		"CUDA_MPS_LOG_DIRECTORY="+m.Dir+"/log",
		"CUDA_VISIBLE_DEVICES="+strings.Join(uuids, ","),
	)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(input), output, output
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("nvidia-cuda-mps-control: %w: %s", err, read(output.Name()))
	}
	return nil
}

// Start has the daemon serve some GPUs. Its clients must have its /dev/shm, so it gets one that is not the host's.
func (m MPS) Start(ctx context.Context, uuids []string) error {
	for _, name := range []string{"pipe", "log", "shm"} {
		dir := filepath.Join(m.Dir, name)
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		if err := os.Chmod(dir, os.ModeSticky|0o777); err != nil {
			return err
		}
	}
	return thread.Spare(func() error {
		err := mountns.Unshare()
		if err == nil {
			err = unix.Mount(filepath.Join(m.Dir, "shm"), "/dev/shm", "", unix.MS_BIND, "")
		}
		if err != nil {
			return fmt.Errorf("give MPS its own /dev/shm: %w", err)
		}
		return m.control(ctx, uuids, "", "-d")
	})
}

// Running asks the daemon.
func (m MPS) Running(ctx context.Context) bool {
	return m.control(ctx, nil, "get_server_list\n") == nil
}

// Stop ends the daemon and its servers.
func (m MPS) Stop(ctx context.Context) error { return m.control(ctx, nil, "quit\n") }

// Edits make a container the daemon's client.
func (m MPS) Edits() Edits {
	return Edits{
		Env:   []string{"CUDA_MPS_PIPE_DIRECTORY=/dev/mps/pipe", "CUDA_MPS_LOG_DIRECTORY=/dev/mps/log"},
		Files: []Bind{{m.Dir + "/pipe", "/dev/mps/pipe", true}, {m.Dir + "/log", "/dev/mps/log", true}, {m.Dir + "/shm", "/dev/shm", true}},
	}
}
