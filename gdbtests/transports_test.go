package gdbtests

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func connectTo(t *testing.T, where string) *gdbtest.GDB {
	t.Helper()
	g := gdbtest.StartGDB(t, debuggee(t))
	g.Do("target remote " + where)
	return g
}

func TestOverStdio(t *testing.T) {
	t.Parallel()
	g := connectTo(t, fmt.Sprintf("| %s - %s describe", gdbtest.Binary(t), debuggee(t)))
	runToDone(t, g)
	require.Contains(t, g.Do("continue"), "exited normally")
	require.Contains(t, g.Output(), "with (null):", "the program's output goes to standard error")
}

func TestOverUnixSocket(t *testing.T) {
	t.Parallel()
	path := filepath.Join(gdbtest.TempDir(t), "socket")
	server := startServer(t, "unix:"+path, debuggee(t))
	server.Expect("Listening on " + path)
	g := connectTo(t, path)
	runToDone(t, g)
	g.Do("kill")
	require.Zero(t, server.Wait())
	require.NoFileExists(t, path)
}

func TestOverIPv6(t *testing.T) {
	t.Parallel()
	server := startServer(t, "[::1]:0", debuggee(t))
	runToDone(t, connectTo(t, "[::1]:"+server.Expect(`Listening on port (\d+)\n`)[1]))
}

// openTerminal returns the two ends of a pseudo-terminal. Holding the second open keeps
// the line from hanging up, as a real one does not.
func openTerminal(t *testing.T) (master, line *os.File) {
	t.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	require.NoError(t, err)
	master = os.NewFile(uintptr(fd), "master")
	require.NoError(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	require.NoError(t, err)
	line, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	require.NoError(t, err)
	t.Cleanup(func() { _, _ = master.Close(), line.Close() })
	return master, line
}

func TestOverSerialLine(t *testing.T) {
	t.Parallel()
	serverEnd, serverLine := openTerminal(t)
	gdbEnd, gdbLine := openTerminal(t)
	go func() { _, _ = io.Copy(serverEnd, gdbEnd) }()
	go func() { _, _ = io.Copy(gdbEnd, serverEnd) }()

	server := startServer(t, "--baud", "115200", serverLine.Name(), debuggee(t))
	server.Expect("Listening on " + serverLine.Name())
	settings, err := unix.IoctlGetTermios(int(serverLine.Fd()), unix.TCGETS)
	require.NoError(t, err)
	require.EqualValues(t, unix.B115200, settings.Cflag&unix.CBAUD)

	first := connectTo(t, gdbLine.Name())
	runToDone(t, first)
	first.Do("disconnect")

	second := connectTo(t, gdbLine.Name())
	requireTenCalls(t, second)
	second.Do("tfind none\nkill")
	require.Zero(t, server.Wait())
}

// This machine's kernel may be built to run no 32-bit program. The guest's runs them.
func kernelAttachTo32Bits(b *kernelBox) {
	out := b.guest.Run(b, `sleep 600 | /bin/narrow lines >/dev/null &
until [ "$(readlink /proc/$!/exe)" = /bin/narrow ]; do sleep 0.1; done
! tpserver --attach 127.0.0.1:0 $! && kill $!`)
	require.Contains(b, out, "32-bit")
}

func TestStartUpFailuresNameTheirCause(t *testing.T) {
	t.Parallel()
	busy := gdbtest.Launch(t, debuggee(t))
	narrow := gdbtest.Compile(t, "testdata/debuggee.c", "-m32")
	const unusedPID = "2000000000"
	for _, c := range []struct {
		cause string
		args  []string
	}{
		{"Address already in use", []string{busy.Addr, debuggee(t)}},
		{"(?i)no-such-program.*(no such file|not found)", []string{gdbtest.AnyPort, "./no-such-program"}},
		{"(?i)debuggee.c.*(permission denied|not executable)", []string{gdbtest.AnyPort, "testdata/debuggee.c"}},
		{"32-bit", []string{gdbtest.AnyPort, narrow}},
		{unusedPID, []string{"--attach", gdbtest.AnyPort, unusedPID}},
		{"is not a baud rate", []string{"--baud", "7", os.DevNull, debuggee(t)}},
	} {
		server := startServer(t, c.args...)
		require.Equal(t, 1, server.Wait(), c.args)
		require.Regexp(t, c.cause, server.Output())
		require.NotContains(t, server.Output(), "Listening")
	}
}
