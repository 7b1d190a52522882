package guest

import (
	"fmt"
	"io"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

// Job is a program that runs in the background of a guest until its test ends.
type Job struct {
	PID int

	t     gdbtest.TB
	guest *Guest
	// files, with a suffix, holds the job's output and its exit status.
	files string
}

var jobs atomic.Int32

// Start runs a simple command in the background.
func (g *Guest) Start(t gdbtest.TB, command string) *Job {
	t.Helper()
	j := &Job{t: t, guest: g, files: fmt.Sprintf("/tmp/job%d", jobs.Add(1))}
	pid := g.Run(t, fmt.Sprintf(`mkfifo %[1]s.pid; : >%[1]s.out
		(%[2]s & echo $! >%[1]s.pid; wait $!; echo $? >%[1]s.status) >>%[1]s.out 2>&1 &
		read pid <%[1]s.pid; echo $pid`, j.files, command))
	var err error
	j.PID, err = strconv.Atoi(strings.TrimSpace(pid))
	require.NoError(t, err)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("output of %s:\n%s", command, j.Output())
		}
		g.Try(t, fmt.Sprintf("[ -s %s.status ] || kill -9 %d", j.files, j.PID))
		j.Wait()
	})
	return j
}

// Output returns all that the job has printed so far.
func (j *Job) Output() string { return j.guest.Run(j.t, "cat "+j.files+".out") }

// Expect waits until the job's output matches a regular expression, and returns the match and its groups.
func (j *Job) Expect(pattern string) []string {
	j.t.Helper()
	re := regexp.MustCompile(pattern)
	for start := time.Now(); ; time.Sleep(100 * time.Millisecond) {
		output, running := j.guest.Try(j.t, fmt.Sprintf("[ -s %[1]s.status ]; running=$?; cat %[1]s.out; exit $running", j.files))
		if m := re.FindStringSubmatch(output); m != nil {
			return m
		}
		require.True(j.t, running != 0 && time.Since(start) < Timeout, "no %q in:\n%s", pattern, output)
	}
}

// Signal sends a signal, such as "TERM".
func (j *Job) Signal(name string) {
	j.t.Helper()
	j.guest.Run(j.t, fmt.Sprintf("kill -%s %d", name, j.PID))
}

// Wait waits for the job to end, and returns its exit status as a shell gives it.
func (j *Job) Wait() int {
	j.t.Helper()
	_, status := j.guest.Try(j.t, fmt.Sprintf("until [ -s %[1]s.status ]; do sleep 0.05; done; read s <%[1]s.status; exit $s", j.files))
	return status
}

// Forward returns a loopback address here that leads to a loopback port in the guest.
func (g *Guest) Forward(t gdbtest.TB, port string) string {
	t.Helper()
	listener, err := net.Listen("tcp", gdbtest.AnyPort)
	require.NoError(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go g.carry(client, port)
		}
	}()
	return listener.Addr().String()
}

// carry joins a client to a port through a virtio port. Those are used in turn, which gives the
// last user of each the time to notice that its client has gone.
func (g *Guest) carry(client net.Conn, port string) {
	defer client.Close()
	n := <-g.free
	defer func() { g.free <- n }()
	line, err := net.Dial("unix", g.port(n))
	if err != nil {
		return
	}
	defer line.Close()
	// The shell's write waits until the guest has heard of this connection. A read would see an end of file.
	script := fmt.Sprintf("exec 3<>${PORTS}%d; echo >&3; nc 127.0.0.1 %s <&3 >&3 2>/dev/null &", n, port)
	if _, status, err := g.try(script); err != nil || status != 0 {
		return
	}
	if _, err := line.Read(make([]byte, 1)); err != nil {
		return
	}
	go func() { _, _ = io.Copy(client, line) }()
	_, _ = io.Copy(line, client)
}
