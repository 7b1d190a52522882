package guest

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"slices"

	"golang.org/x/sys/unix"
)

// portModules drive the virtio ports, in the order of loading. Some kernels have some built in.
var portModules = []string{"virtio_ring", "virtio", "virtio_pci_legacy_dev", "virtio_pci_modern_dev", "virtio_pci", "virtio_console"}

// initScript ends with a shell on the first port. Nothing mounts tracefs or debugfs.
const initScript = `#!/bin/busybox sh
/bin/busybox --install -s /bin
mkdir -p /proc /sys /tmp /etc
chmod 1777 /tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
ip link set lo up
# Which of the first two needs the other depends on the release.
for module in $(ls /boot/*.ko 2>/dev/null); do insmod $module 2>/dev/null || late="$late $module"; done
for module in $late; do insmod $module || exit; done
until port=$(ls /dev/vport*p1 2>/dev/null); do sleep 0.05; done
export PORTS=${port%1} PATH=/bin
cd /tmp
while :; do sh <>$port >&0 2>&0; sleep 0.05; done
`

// initramfs packs busybox, the modules and the files. image is the unpacked kernel package.
func initramfs(image string, c Config) ([]byte, error) {
	busybox, err := exec.LookPath("busybox")
	if err != nil {
		return nil, fmt.Errorf(`%w; "make deps" installs missing tools`, err)
	}
	files := map[string]string{"/bin/busybox": busybox}
	maps.Copy(files, c.Files)
	for i, name := range portModules {
		if file, err := find(image, name+".ko*"); err == nil {
			files[fmt.Sprintf("/boot/%d.ko", i)] = file
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	for _, name := range c.Modules {
		if files["/modules/"+name+".ko"], err = find(image, name+".ko*"); err != nil {
			return nil, err
		}
	}

	a := &cpio{dirs: map[string]bool{"/": true}}
	a.add("/init", unix.S_IFREG, []byte(initScript))
	for _, name := range slices.Sorted(maps.Keys(files)) {
		data, err := contents(files[name])
		if err != nil {
			return nil, err
		}
		a.add(name, unix.S_IFREG, data)
	}
	a.entry("TRAILER!!!", 0, nil)
	return a.Bytes(), nil
}

func contents(file string) ([]byte, error) {
	if matches("*.ko.xz", path.Base(file)) {
		return exec.Command("xz", "-dc", file).Output()
	}
	return os.ReadFile(file)
}

// cpio is an archive in the "newc" format (Linux's Documentation/driver-api/early-userspace/buffer-format.rst).
type cpio struct {
	bytes.Buffer
	dirs map[string]bool
}

func (a *cpio) add(name string, kind int, data []byte) {
	if dir := path.Dir(name); !a.dirs[dir] {
		a.dirs[dir] = true
		a.add(dir, unix.S_IFDIR, nil)
	}
	a.entry(name[1:], kind|0o755, data)
}

func (a *cpio) entry(name string, mode int, data []byte) {
	a.WriteString("070701")
	for _, field := range [13]int{1: mode, 4: 1, 6: len(data), 11: len(name) + 1} {
		fmt.Fprintf(a, "%08x", field)
	}
	for _, part := range [][]byte{[]byte(name + "\x00"), data} {
		a.Write(part)
		a.Write(make([]byte, -a.Len()&3))
	}
}
