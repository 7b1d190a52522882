package gdbtests

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/guest"
)

func onlyMatch(t *testing.T, pattern string) string {
	t.Helper()
	matches, err := filepath.Glob(pattern)
	require.NoError(t, err)
	require.Len(t, matches, 1, pattern)
	return matches[0]
}

// runBuild is gdbtest.Run in the checkout, with time to compile everything from nothing.
func runBuild(t *testing.T, program string, args ...string) {
	t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Dir = gdbtest.Root(t)
	p := gdbtest.StartCommand(t, cmd)
	p.Timeout *= 10
	require.Zero(t, p.Wait())
}

func TestDistribution(t *testing.T) {
	t.Parallel()
	dist := gdbtest.TempDir(t)
	runBuild(t, "packaging/build", dist)
	gdbtest.Run(t, "tar", "-C", dist, "-xf", onlyMatch(t, dist+"/*.tar.gz"))
	binary := onlyMatch(t, dist+"/*/tpserver")

	t.Run("is small, static and stripped", func(t *testing.T) {
		info, err := os.Stat(binary)
		require.NoError(t, err)
		require.LessOrEqual(t, info.Size(), int64(12<<20))
		file, err := elf.Open(binary)
		require.NoError(t, err)
		defer file.Close()
		require.Nil(t, file.Section(".interp"))
		require.Nil(t, file.Section(".symtab"))
	})
	t.Run("tarball serves a serial line in a small guest", func(t *testing.T) { useTarball(t, onlyMatch(t, dist+"/*.tar.gz")) })
	t.Run("deb serves an ordinary user", func(t *testing.T) { useDeb(t, onlyMatch(t, dist+"/*.deb")) })
}

func useTarball(t *testing.T, tarball string) {
	program := gdbtest.Compile(t, "testdata/mainjob.c", "-static")
	box := guest.Boot(t, guest.Config{MemoryMiB: 128, Files: map[string]string{"/tpserver.tar.gz": tarball, "/bin/mainjob": program}})
	box.Run(t, "tar xzf /tpserver.tar.gz")
	server := box.Start(t, fmt.Sprint("./tpserver-*/tpserver --baud 115200 ", guest.SerialDevice, " mainjob 4 ", mainJobCalls))
	server.Expect(guest.SerialDevice)
	g := gdbtest.StartGDB(t, program)
	g.Timeout = guest.Timeout
	g.Do("target remote " + box.Serial)
	runMainJob(t, g, "jump", 4)
	server.Expect("sums are right")
}

// useDeb installs the package in a root of its own, so that the machine is left as it is.
func useDeb(t *testing.T, deb string) {
	root := gdbtest.TempDir(t)
	dpkg := func(args ...string) {
		gdbtest.Run(t, "env", append([]string{
			"PATH=/usr/sbin:/usr/bin:/sbin:/bin", "dpkg", "--root=" + root, "--log=/dev/null", "--force-not-root", "--force-script-chrootless",
		}, args...)...)
	}
	dpkg("--install", deb)
	binary := root + "/usr/bin/tpserver"

	program := gdbtest.Compile(t, "testdata/mainjob.c")
	server := gdbtest.ServeCommand(t, gdbtest.AsUser(exec.Command(binary, gdbtest.AnyPort, program, "4", strconv.Itoa(mainJobCalls))))
	runMainJob(t, server.GDB(program), "jump", 4)

	manual := gdbtest.Run(t, "env", "LC_ALL=C", "MANWIDTH=200", "man", "--warnings", "-M", root+"/usr/share/man", "tpserver")
	require.NotContains(t, manual, "warning:")
	for _, args := range [][]string{{"--help"}, {"record", "--help"}, {"dump", "--help"}} {
		flags := regexp.MustCompile(`(?m)^ +(?:-., )?(--[a-z-]+)`).FindAllStringSubmatch(gdbtest.Run(t, binary, args...), -1)
		require.NotEmpty(t, flags)
		for _, flag := range flags {
			require.Contains(t, manual, flag[1])
		}
	}

	unit, err := os.ReadFile(root + "/lib/systemd/system/tpserver.service")
	require.NoError(t, err)
	arguments := regexp.MustCompile(`ExecStart=/usr/bin/tpserver (.*)/run/tpserver(/socket)`).FindStringSubmatch(string(unit))
	require.NotNil(t, arguments)
	gdbtest.Start(t, "sh", "-c", "exec "+binary+" "+arguments[1]+root+arguments[2]).Expect("Listening on")
	s := startSubject(t)
	a := &attachment{GDB: gdbtest.StartGDB(t, s.program), subject: s}
	a.Do("target extended-remote " + root + arguments[2] + "\nattach " + strconv.Itoa(s.pid))
	a.traceCounted()
	a.while("call 3")
	a.requireCounted("jump", 3, 2)
	a.finish()

	dpkg("--remove", "tpserver")
	require.NoFileExists(t, binary)
}

func TestGoInstall(t *testing.T) {
	t.Parallel()
	bin := gdbtest.TempDir(t)
	runBuild(t, "env", "GOBIN="+bin, "go", "install", "./cmd/tpserver")
	require.Regexp(t, `^tpserver \d+\.\d+\.\d+\n`, gdbtest.Run(t, bin+"/tpserver", "--version"))
	require.Contains(t, gdbtest.Run(t, bin+"/tpserver", "--help"), "--attach COMM PID")
}
