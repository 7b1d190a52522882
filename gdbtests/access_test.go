package gdbtests

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// strangerGetsIn reports whether another user's GDB can read the program's memory.
func strangerGetsIn(t *testing.T, where string) bool {
	t.Helper()
	gdb := gdbtest.StartCommand(t, gdbtest.AsUser(exec.Command("gdb", "-nx", "-batch", "-iex", "set sysroot /", "-iex", "set remotetimeout 60",
		"-ex", "target remote "+where, "-ex", `printf "argc %d\n", *(int *) $sp`, "-ex", "disconnect")))
	gdb.Wait()
	return strings.Contains(gdb.Output(), "argc 1\n")
}

func TestOtherUsersAreTurnedAway(t *testing.T) {
	t.Parallel()
	require.Zero(t, os.Geteuid(), "acting as a second user takes root")
	for _, comm := range []string{gdbtest.AnyPort, "[::1]:0", "unix"} {
		for _, flags := range [][]string{nil, {"--allow-user", "nobody"}} {
			t.Run(fmt.Sprint(comm, flags), func(t *testing.T) {
				t.Parallel()
				listen, path := comm, filepath.Join(gdbtest.TempDir(t), "socket")
				if comm == "unix" {
					listen = "unix:" + path
				}
				server := startServer(t, append(flags, listen, debuggee(t))...)
				where := strings.TrimSuffix(comm, "0") + server.Expect(`Listening on (?:port )?(.*)\n`)[1]
				if comm == "unix" {
					// The server must not rely on the socket's mode.
					require.NoError(t, os.Chmod(path, 0o666))
					where = path
				}
				require.Equal(t, flags != nil, strangerGetsIn(t, where))
				if flags == nil {
					server.Expect("Refused a connection .*--allow-user")
					require.EqualValues(t, 1, connectTo(t, where).Int("*(int *) $sp"))
				}
			})
		}
	}
}

func TestAllowNarrowsTheNetwork(t *testing.T) {
	t.Parallel()
	server := gdbtest.Serve(t, "--allow", "127.0.0.0/31", gdbtest.AnyPort, debuggee(t))
	outsider := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 2)}}
	conn, err := outsider.Dial("tcp", server.Addr)
	require.NoError(t, err)
	defer conn.Close()
	server.Expect("Refused a connection from host 127.0.0.2.*--allow")
	require.Regexp(t, "^T05", server.Dial().Request("?"))
}

func TestListeningWidelyWarns(t *testing.T) {
	t.Parallel()
	// In a network namespace of its own, nothing can reach it.
	server := gdbtest.ServeCommand(t, exec.Command("unshare", "--net", gdbtest.Binary(t), "--multi", "0.0.0.0:0"))
	require.Regexp(t, "Warning: there is no login.*--allow CIDR", server.Output())
}

func TestReadOnlyTracesButChangesNothing(t *testing.T) {
	t.Parallel()
	s := startSubject(t)
	a := s.attach("--read-only")
	file := filepath.Join(t.TempDir(), "file")
	for _, command := range []string{
		"set var *(char *) $sp = 1", "set $r15 = $r15 + 1", "call (int) getpid()", "remote put /etc/passwd " + file, "kill",
	} {
		a.Fail(command)
	}
	a.traceCounted()
	a.while("call 3")
	a.requireCounted("jump", 3, 2)
	require.Contains(t, a.Fail("tsave -r "+file), "--read-only")
	require.NoFileExists(t, file)
	a.Do("tsave " + file)
	require.Contains(t, a.Do("signal SIGKILL"), "--read-only")
	require.Contains(t, a.Do("signal SIGINT"), "--read-only", "the signal that reports Ctrl-C is not the program's")
	a.finish()
}

func TestLimitsAreRefusedAndTheSessionGoesOn(t *testing.T) {
	t.Parallel()
	server := gdbtest.Launch(t, debuggee(t))
	c := server.Dial()
	require.Regexp(t, `^E\..*at most 131072 bytes`, c.Request("QTNotes:notes:"+strings.Repeat("61", 1<<20)))
	require.Regexp(t, `^E\..*at most`, c.Request("QTBuffer:size:ffffffffffff"))
	require.Regexp(t, `^E\.`, c.Request("QTDP:1:1000:E:0:0:X7fffffff,27"))

	reply, defined := "OK", -1
	for ; reply == "OK" && defined < 1<<16; defined++ {
		reply = c.Request(fmt.Sprintf("QTDP:1:%x:E:0:0", 0x1000+defined))
	}
	require.Contains(t, reply, fmt.Sprintf("at most %d tracepoint locations", defined))
	c.OK("QTinit")
	require.NoError(t, c.Conn.Close())
	require.Zero(t, server.Wait())
}

func TestSilentConnectionsDoNotKeepGDBOut(t *testing.T) {
	t.Parallel()
	server := gdbtest.Launch(t, debuggee(t))
	for _, sent := range []string{"", "+$qSupp"} {
		conn, err := net.Dial("tcp", server.Addr)
		require.NoError(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		_, err = conn.Write([]byte(sent))
		require.NoError(t, err)
	}
	server.Dial()
	g := server.GDB(debuggee(t))
	require.Contains(t, gdbtest.StartGDB(t, "").Fail("target remote "+server.Addr), "another client is connected")
	runToDone(t, g)
}

func TestDebugLogsPacketsAndProbes(t *testing.T) {
	t.Parallel()
	server := gdbtest.Serve(t, "--debug", gdbtest.AnyPort, debuggee(t))
	g := server.GDB(debuggee(t))
	g.Do("trace *work\ntstart")
	require.Regexp(t, `level=DEBUG msg=received packet=QTStart .*\n(.*\n)*.*level=DEBUG.*jump`, server.Output())
	g.Do("monitor set debug 0\ntstop")
	require.NotContains(t, server.Output(), "QTStop")
}

func TestCheckSaysWhatToChange(t *testing.T) {
	t.Parallel()
	check := gdbtest.StartCommand(t, gdbtest.AsUser(exec.Command(gdbtest.Binary(t), "check")))
	require.Zero(t, check.Wait())
	require.Regexp(t, `(?s)^Processes:\n  yes .*The kernel.*\n  no  .*(root|CAP_)`, check.Output())
}
