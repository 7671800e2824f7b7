package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"golang.org/x/sys/unix"

	"yoq/test/testhost"
)

// A driver is a stand-in for NVIDIA's, with the four GPUs of test/standin/nvml.c and an adapter beside GPU 2.
type driver struct {
	*testhost.Host
	t    *testing.T
	root string
}

// installDriver has nodes with the real major number and no driver behind it.
// So opening one gives ENXIO, unless a cgroup gives EPERM first.
func installDriver(t *testing.T, h *testhost.Host) driver {
	d := driver{h, t, t.TempDir()}
	check(t, os.Chmod(filepath.Dir(d.root), 0o755))
	check(t, unix.Mount("driver", d.root, "tmpfs", 0, "mode=755"))
	t.Cleanup(func() { check(t, unix.Unmount(d.root, unix.MNT_DETACH)) })
	h.Output(exec.Command("cp", "-a", filepath.Join(h.Checkout, ".cache/standin/usr"), d.root))
	h.Setenv("YOQ_DRIVER_ROOT", d.root)
	d.write("state/broken0", "0")
	check(t, os.Chmod(d.root+"/state", 0o777))
	node := func(name string, minor uint32) {
		path := filepath.Join(d.root, "dev", name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, unix.Mknod(path, unix.S_IFCHR, int(unix.Mkdev(195, minor))))
		check(t, os.Chmod(path, 0o666))
	}
	for i, name := range []string{"nvidiactl", "nvidia-uvm", "infiniband/uverbs0", "infiniband/rdma_cm", "nvidia-caps/nvidia-cap21", "nvidia-caps/nvidia-cap22", "nvidia-caps/nvidia-cap30", "nvidia-caps/nvidia-cap31"} {
		node(name, uint32(255-i))
	}
	d.write("proc/driver/nvidia-caps/mig-minors", "config 1\ngpu3/gi1/access 21\ngpu3/gi1/ci0/access 22\ngpu3/gi2/access 30\ngpu3/gi2/ci0/access 31\n")
	d.write("proc/driver/nvidia/version", "NVRM version: NVIDIA UNIX x86_64 Kernel Module  550.54.15  Tue Mar  5 22:23:56 UTC 2024\n")
	plug := func(link, bridges, busID string, numa int) {
		dir := filepath.Join("sys/devices", bridges, busID)
		d.write(dir+"/numa_node", fmt.Sprintln(numa))
		d.write(dir+"/max_link_speed", "16.0 GT/s PCIe\n")
		d.write(dir+"/max_link_width", "16\n")
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(d.root, link)), 0o755))
		check(t, os.Symlink(filepath.Join(d.root, dir), filepath.Join(d.root, link)))
	}
	const near, far = "pci0000:00/0000:00:01.0/0000:01:00.0/", "pci0000:30/0000:30:01.0/0000:31:00.0/"
	for i, bridges := range []string{near + "0000:02:00.0", near + "0000:02:08.0", far + "0000:32:00.0", "pci0000:40/0000:40:01.0"} {
		busID := fmt.Sprintf("0000:%02x:00.0", 0x1a+0x10*i)
		plug("sys/bus/pci/devices/"+busID, bridges, busID, i/2)
		node(fmt.Sprint("nvidia", 3-i), uint32(3-i))
		d.write("proc/driver/nvidia/gpus/"+busID+"/information", fmt.Sprintf("Model: \t\t NVIDIA A100\nIRQ:   \t\t 77\nGPU UUID: \t GPU-u%d\nDevice Minor: \t %d\nGPU Excluded:\t No\n", i, 3-i))
	}
	const adapter = "sys/class/infiniband/mlx5_0/"
	plug(adapter+"device", far+"0000:32:08.0", "0000:3b:00.0", 1)
	d.write(adapter+"ports/1/state", "4: ACTIVE\n")
	d.write(adapter+"ports/1/rate", "200 Gb/sec (4X HDR)\n")
	d.write(adapter+"device/infiniband_verbs/uverbs0/dev", "231:192\n")
	d.write("sys/module/nvidia_peermem/refcnt", "0\n")
	return d
}

func (d driver) write(name, text string) {
	path := filepath.Join(d.root, name)
	check(d.t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(d.t, os.WriteFile(path, []byte(text), 0o644))
}

func (d driver) prints(pattern string, args ...string) {
	d.t.Helper()
	if got := d.Try(d.Command("yoq", args...)); got.Status != 0 || !regexp.MustCompile("(?s)"+pattern).MatchString(got.Stdout) {
		d.t.Errorf("%q gave %+v, not %q", args, got, pattern)
	}
}

func (d driver) refuses(pattern string, args ...string) {
	d.t.Helper()
	if got := d.Try(d.Command("yoq", args...)); got.Status == 0 || !regexp.MustCompile(pattern).MatchString(got.Stderr) {
		d.t.Errorf("%q gave %+v, not the error %q", args, got, pattern)
	}
}

func withGPUs(request string, more ...string) []string {
	return append([]string{"run", "--rm", "--no-net", "--gpus", request, testhost.Busybox}, more...)
}
