package rsp

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/debuglog"
	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/target"
	"github.com/tpserver/tpserver/tracepoint"
)

// served is a server on a Unix socket.
type served struct {
	t      *testing.T
	path   string
	result chan error
}

func serveTarget(t *testing.T, tg target.Target, o Options) *served {
	t.Helper()
	s := &served{t, filepath.Join(gdbtest.TempDir(t), "socket"), make(chan error, 1)}
	o.Comm, o.Console, o.Log = "unix:"+s.path, io.Discard, debuglog.New()
	e := tracepoint.New(tg, tracepoint.Options{})
	ctx, cancel := context.WithCancel(context.Background())
	go func() { s.result <- Serve(ctx, tg, e, o) }()
	t.Cleanup(func() {
		cancel()
		require.NoError(t, e.Close())
	})
	gdbtest.Await(t, "the socket", func() bool {
		info, err := os.Stat(s.path)
		return err == nil && info.Mode().Perm() == 0o600
	})
	return s
}

func (s *served) dial() *gdbtest.Client { return gdbtest.Dial(s.t, "unix", s.path) }

func (s *served) dialRaw(text string) net.Conn {
	conn, err := net.Dial("unix", s.path)
	require.NoError(s.t, err)
	s.t.Cleanup(func() { _ = conn.Close() })
	require.NoError(s.t, conn.SetDeadline(time.Now().Add(gdbtest.DefaultTimeout)))
	_, err = io.WriteString(conn, text)
	require.NoError(s.t, err)
	return conn
}

func (s *served) wait() error {
	select {
	case err := <-s.result:
		return err
	case <-time.After(gdbtest.DefaultTimeout):
		require.FailNow(s.t, "the server did not end")
		return nil
	}
}

// connect starts a parallel test with a client that announces what GDB does.
func connect(t *testing.T, o Options) (*fake, *gdbtest.Client) {
	t.Helper()
	t.Parallel()
	f := newFake()
	c := serveTarget(t, f, o).dial()
	c.Features = c.Request("qSupported:multiprocess+;swbreak+;hwbreak+;fork-events+;qRelocInsn+")
	return f, c
}

// exchange checks pairs of a packet and its reply. A reply that ends in "..." is a prefix.
func exchange(t *testing.T, c *gdbtest.Client, pairs ...string) {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		got := c.Request(pairs[i])
		if prefix, ok := strings.CutSuffix(pairs[i+1], "..."); ok && len(got) >= len(prefix) {
			got = got[:len(prefix)] + "..."
		}
		require.Equal(t, pairs[i+1], got, "reply to %.80s", pairs[i])
	}
}

func framed(body string) string {
	var sum byte
	for _, b := range []byte(body) {
		sum += b
	}
	return fmt.Sprintf("$%s#%02x", body, sum)
}

func TestSilentAndSlowClientsKeepNobodyOut(t *testing.T) {
	t.Parallel()
	s := serveTarget(t, newFake(), Options{Once: true})
	oldest := s.dialRaw("")
	for range maxWaiting {
		s.dialRaw("+$qSupp")
	}
	_, err := io.ReadAll(oldest)
	require.NoError(t, err, "the oldest connection is closed to make room")

	greeter := s.dialRaw(framed("qSupported"))
	_, err = io.ReadFull(greeter, make([]byte, len("+$P")))
	require.NoError(t, err)
	c := s.dial()
	exchange(t, c, "m10000,1", "00")
	require.NoError(t, c.Conn.Close())
	require.NoError(t, s.wait())
}

func TestSecondClientIsToldOfTheFirst(t *testing.T) {
	t.Parallel()
	s := serveTarget(t, newFake(), Options{IdleLimit: time.Hour})
	first := s.dial()
	first.OK("M10000,1:2a")
	reply, _ := io.ReadAll(s.dialRaw(framed("qSupported")))
	require.Contains(t, string(reply), "E.another client is connected")
	exchange(t, first, "m10000,1", "2a")
}

func TestIdleClientGivesWay(t *testing.T) {
	t.Parallel()
	s := serveTarget(t, newFake(), Options{IdleLimit: time.Millisecond})
	first := s.dial()
	first.OK("M10000,1:2a")
	exchange(t, s.dial(), "m10000,1", "2a")
	_, err := io.ReadAll(first.Conn)
	require.NoError(t, err)
}

func TestClientThatDoesNotReadGivesWay(t *testing.T) {
	c := &client{}
	c.working.Store(true)
	c.heard.Store(now())
	require.False(t, c.givesWay(0))
	c.writing.Store(now() - int64(2*writeLimit))
	require.True(t, c.givesWay(0))
}

func TestWebPagesCannotSendPackets(t *testing.T) {
	t.Parallel()
	s := serveTarget(t, newFake(), Options{})
	reply, _ := io.ReadAll(s.dialRaw("POST / HTTP/1.1\r\n\r\n" + framed("M10000,1:2a")))
	require.Empty(t, reply)
	exchange(t, s.dial(), "m10000,1", "00")
}

func TestPanicEndsTheServerInGoodOrder(t *testing.T) {
	t.Parallel()
	f := newFake()
	f.onInterrupt = func() { panic("a bug") }
	s := serveTarget(t, f, Options{})
	s.dial().Send("vCtrlC")
	require.ErrorContains(t, s.wait(), "internal error: a bug")
}

func TestSlowRequestKeepsGDBWaiting(t *testing.T) {
	f, c := connect(t, Options{})
	release := make(chan struct{})
	unlock := f.lock()
	f.onInterrupt = func() { <-release }
	unlock()
	c.Send("vCtrlC")
	pulse := make([]byte, len("%Working:"))
	_, err := io.ReadFull(c.Conn, pulse)
	close(release)
	require.NoError(t, err)
	require.Equal(t, "%Working:", string(pulse))
}

func TestServerEndsWithItsLastProgram(t *testing.T) {
	t.Parallel()
	for _, packet := range []string{"D", "k", "vKill;500000", "qRcmd,65786974"} {
		s := serveTarget(t, newFake(), Options{})
		s.dial().Send(packet)
		require.NoError(t, s.wait(), packet)
	}
}

func TestFramesOutliveTheProgramAndTheConnection(t *testing.T) {
	t.Parallel()
	f := newFake()
	s := serveTarget(t, f, Options{})
	c := s.dial()
	c.OK("M10000,1:2a")
	c.StartRun([]uint64{fakeBase}, "M-1,10000,1")
	c.Send("vCont;c")
	f.queue(target.Event{Kind: target.Terminated, Thread: mainThread, Signal: 11})
	require.Equal(t, "X0b", c.Receive())
	require.NoError(t, c.Conn.Close())

	exchange(t, s.dial(), "?", "T00...", "p0", "xxxxxxxxxxxxxxxx", "m10000,1", "E01", "qXfer:exec-file:read::0,99", "l/bin/fake",
		"vCont;c", "E.the program has ended...", "QTFrame:2", "F2T1", "m10000,1", "2a", "vKill;a410", "OK")
	require.NoError(t, s.wait())
}

func TestKernel(t *testing.T) {
	t.Parallel()
	s := serveTarget(t, fakeKernel{newFake()}, Options{})
	c := s.dial()
	require.NotContains(t, c.Features, "auxv")
	exchange(t, c, "qOffsets", "TextSeg=ffffffff9a000000", "?", "T00...", "qAttached", "1", "m10000,1", "00",
		"M10000,1:01", "E.tpserver never writes...", "P0=0000000000000000", "E.tpserver never writes...",
		"Z0,10000,1", "E.the kernel is never stopped...", "s", "E.the kernel is never stopped...")
	require.Equal(t, "hello\n", c.Monitor("echo hello"))
	c.Send("vCont;c")
	c.Interrupt()
	require.Regexp(t, "^T02", c.Receive())
	c.OK("D")
	exchange(t, s.dial(), "?", "T00...")
}
