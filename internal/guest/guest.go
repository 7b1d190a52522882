// Package guest boots Debian's kernel under QEMU, with busybox for a userland, for tests.
//
//	g := guest.Boot(t, guest.Config{Files: map[string]string{"/bin/tpserver": gdbtest.Binary(t)}})
//	out := g.Run(t, "tpserver check")
//
// The kernel's packages are downloaded and unpacked into the user's cache folder, and are never
// installed. The guest has no network. It is reached through virtio ports and a serial line,
// whose other ends are Unix sockets in a private folder.
package guest

import (
	"bufio"
	"cmp"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// Timeout bounds each wait for a guest, whose processor may be emulated on a busy machine.
const Timeout = 5 * time.Minute

// SerialDevice is the guest's end of Guest.Serial.
const SerialDevice = "/dev/ttyS1"

// Config describes a guest.
type Config struct {
	// MemoryMiB is 512 and CPUs is 2 unless set.
	MemoryMiB, CPUs int
	// Files maps absolute paths in the guest to files here. Programs must be static.
	Files map[string]string
	// Modules names modules to put at /modules/NAME.ko. They are not loaded.
	Modules []string
}

// Guest is a running machine. It ends with the test that booted it, whose subtests may share it.
type Guest struct {
	// Serial is a Unix socket that GDB's "target remote" takes.
	Serial string

	dir  string
	qemu *gdbtest.Process
	// free has the numbers of the ports that carry no connection.
	free chan int

	mu      sync.Mutex
	shell   net.Conn
	replies *bufio.Reader
}

const (
	shellPort = 1
	lastPort  = 8
)

// Boot starts a guest, with address randomisation on, and waits for its shell.
func Boot(t gdbtest.TB, c Config) *Guest {
	t.Helper()
	image, err := cached("", unpackImage)
	require.NoError(t, err)
	kernel, err := find(image, "vmlinuz-*")
	require.NoError(t, err)
	archive, err := initramfs(image, c)
	require.NoError(t, err)

	g := &Guest{dir: gdbtest.TempDir(t), free: make(chan int, lastPort)}
	require.NoError(t, os.Chmod(g.dir, 0o700))
	g.Serial = filepath.Join(g.dir, "serial")
	initrd := filepath.Join(g.dir, "initrd")
	require.NoError(t, os.WriteFile(initrd, archive, 0o600))
	g.qemu = gdbtest.Start(t, "qemu-system-x86_64", append(g.machine(c), "-kernel", kernel, "-initrd", initrd)...)

	gdbtest.Await(t, "QEMU to listen", func() bool {
		g.shell, err = net.Dial("unix", g.port(shellPort))
		return err == nil || g.qemu.Exited()
	})
	require.NoError(t, err)
	t.Cleanup(func() { _ = g.shell.Close() })
	g.replies = bufio.NewReader(g.shell)
	g.Run(t, "true")
	for n := shellPort + 1; n <= lastPort; n++ {
		g.free <- n
	}
	return g
}

func (g *Guest) port(n int) string { return filepath.Join(g.dir, "port"+strconv.Itoa(n)) }

func (g *Guest) machine(c Config) []string {
	// Emulation behaves alike everywhere. A virtual machine may have a /dev/kvm that opens but boots nothing.
	// With a thread for each processor, QEMU 7.2 can keep its translation of an int3 that the kernel
	// has just patched away, and the guest then traps there for ever.
	accelerator := cmp.Or(os.Getenv("TPSERVER_ACCEL"), "tcg,thread=single")
	args := []string{
		"-nodefaults", "-display", "none", "-no-reboot", "-accel", accelerator,
		"-m", strconv.Itoa(cmp.Or(c.MemoryMiB, 512)), "-smp", strconv.Itoa(cmp.Or(c.CPUs, 2)),
		// An emulated processor that is starved of time fails the kernel's checks of its timers.
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check tsc=reliable nowatchdog cryptomgr.notests",
		"-serial", "stdio", "-serial", "unix:" + g.Serial + ",server=on,wait=off",
		"-device", fmt.Sprintf("virtio-serial-pci,max_ports=%d", lastPort+1),
	}
	for n := shellPort; n <= lastPort; n++ {
		args = append(args,
			"-chardev", fmt.Sprintf("socket,id=port%d,path=%s,server=on,wait=off", n, g.port(n)),
			"-device", fmt.Sprintf("virtserialport,chardev=port%d,nr=%[1]d", n))
	}
	return args
}

// scriptEnded comes between a script's output and its exit status.
const scriptEnded = "<script ended>"

// Try runs a shell script as root in /tmp, and returns both kinds of output and the exit status.
// Scripts run one at a time. What one leaves in the background must write to a file.
func (g *Guest) Try(t gdbtest.TB, script string) (output string, status int) {
	t.Helper()
	output, status, err := g.try(script)
	require.NoError(t, err, "the guest ran:\n%s\nprinted:\n%s\nand has on its console:\n%s", script, output, g.Console())
	return output, status
}

func (g *Guest) try(script string) (output string, status int, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.shell.SetDeadline(time.Now().Add(Timeout)); err != nil {
		return "", 0, err
	}
	quoted := strings.ReplaceAll(script, "'", `'\''`)
	if _, err := fmt.Fprintf(g.shell, "(eval '%s') </dev/null; echo '%s'$?\n", quoted, scriptEnded); err != nil {
		return "", 0, err
	}
	var text strings.Builder
	for {
		line, err := g.replies.ReadString('\n')
		line, code, ended := strings.Cut(line, scriptEnded)
		text.WriteString(line)
		if ended {
			status, err = strconv.Atoi(strings.TrimSpace(code))
		}
		if ended || err != nil {
			return text.String(), status, err
		}
	}
}

// Run is Try for a script that must succeed.
func (g *Guest) Run(t gdbtest.TB, script string) string {
	t.Helper()
	output, status := g.Try(t, script)
	require.Zero(t, status, "exit status of:\n%s\nwhich printed:\n%s", script, output)
	return output
}

// Fetch copies a file out of the guest, and returns the path of the copy.
func (g *Guest) Fetch(t gdbtest.TB, file string) string {
	t.Helper()
	local := filepath.Join(gdbtest.TempDir(t), filepath.Base(file))
	require.NoError(t, os.WriteFile(local, []byte(g.Run(t, "cat "+file)), 0o600))
	return local
}

// Console returns what the kernel has printed: its warnings and worse.
func (g *Guest) Console() string { return g.qemu.Output() }
