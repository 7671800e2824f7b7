package loader

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"yoq/internal/userns"
)

const (
	socketUnit  = "yoq-loader.socket"
	serviceUnit = "yoq-loader.service"

	unitDir     = "/etc/systemd/system/"
	enabledLink = unitDir + "sockets.target.wants/" + socketUnit

	setupTimeout = 2 * time.Minute
)

var (
	//go:embed yoq-loader.socket
	socketText string
	//go:embed yoq-loader.service
	serviceText string
)

func mustBeRoot() error {
	if userns.Rootless() {
		return errors.New("only root can set up the loader; run this command with sudo")
	}
	return nil
}

func systemdRules() bool {
	_, err := os.Stat("/run/systemd/system")
	return err == nil
}

// Install has systemd start this yoq as the loader, on demand, in place of any
// earlier one. It returns the file that systemd will execute.
func Install(ctx context.Context) (program string, _ error) {
	if err := mustBeRoot(); err != nil {
		return "", err
	}
	if !systemdRules() {
		return "", errors.New("systemd does not run here, so nothing was installed; have your init system run `yoq setup --foreground` as root")
	}
	ctx, cancel := context.WithTimeout(ctx, setupTimeout)
	defer cancel()
	manager, err := dialManager(ctx)
	if err != nil {
		return "", err
	}
	defer manager.Close()
	program, err = chooseProgram()
	if err != nil {
		return "", err
	}

	// The service is written first and removed last: to Uninstall, it is the sign of a copy.
	if err := installFile(unitDir+serviceUnit, strings.NewReader(strings.Replace(serviceText, "PROGRAM", program, 1)), 0o644); err != nil {
		return "", err
	}
	if err := errors.Join(placeProgram(program), installFile(unitDir+socketUnit, strings.NewReader(socketText), 0o644), enable()); err != nil {
		return "", err
	}
	if err := errors.Join(manager.reload(ctx), manager.stop(ctx), stopByHand(ctx)); err != nil {
		return "", err
	}
	// This starts the socket too. A service that cannot run should fail here, not before some user.
	return program, await(ctx, "start", serviceUnit, manager.StartUnitContext)
}

// Uninstall stops the loader, however it was started, and removes all of its
// files. Programs that it has handed out go on working.
func Uninstall(ctx context.Context) error {
	if err := mustBeRoot(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, setupTimeout)
	defer cancel()
	if !systemdRules() {
		return removeInstallation(ctx)
	}
	manager, err := dialManager(ctx)
	if err != nil {
		return err
	}
	defer manager.Close()
	if err := manager.stop(ctx); err != nil {
		return err
	}
	return errors.Join(removeInstallation(ctx), manager.reload(ctx))
}

func removeInstallation(ctx context.Context) error {
	if err := stopByHand(ctx); err != nil {
		return err
	}
	paths := []string{Socket, runDir, enabledLink, unitDir + socketUnit}
	if _, err := os.Lstat(unitDir + serviceUnit); err == nil {
		paths = append(paths, programCopy, unitDir+serviceUnit)
	}
	for _, path := range paths {
		if err := remove(path); err != nil {
			return err
		}
	}
	return nil
}

// remove looks first, since a read-only file system refuses even to remove nothing.
func remove(path string) error {
	if _, err := os.Lstat(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return os.RemoveAll(path)
}

func enable() error {
	if err := errors.Join(os.MkdirAll(filepath.Dir(enabledLink), 0o755), remove(enabledLink)); err != nil {
		return err
	}
	return os.Symlink(unitDir+socketUnit, enabledLink)
}

// installFile replaces whatever is at path in one step, and follows no link there.
func installFile(path string, content io.Reader, mode fs.FileMode) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	f, err := os.CreateTemp(filepath.Dir(path), ".yoq-")
	if err != nil {
		return fmt.Errorf("write %s: %w", path, errors.Unwrap(err))
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, content)
	if err = errors.Join(err, f.Chmod(mode), f.Sync(), f.Close()); err != nil {
		return fmt.Errorf("write %s: %w", path, err)
	}
	return os.Rename(f.Name(), path)
}
