package gdbtests

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

const (
	streamBuffer = 64 << 10
	// streamRound is few enough calls that both threads' frames fit the buffer.
	streamRound = 100
	traceCalls  = "ftrace *work\nactions\ncollect *call\nend\n"
)

// streamer is testdata/stream.c, running under a trace.
type streamer struct {
	*testing.T
	server        *gdbtest.Server
	g             *gdbtest.GDB
	program, path string
	// hits counts the calls of work, and the clock readings surround them.
	hits             int
	earliest, latest int64
}

func newStreamer(t *testing.T) *streamer {
	return &streamer{T: t, program: gdbtest.Compile(t, "testdata/stream.c", "-pie", "-fPIE"), path: filepath.Join(gdbtest.TempDir(t), "run.tf")}
}

// startStream streams traceCalls.
func startStream(t *testing.T, flags ...string) *streamer {
	s := newStreamer(t)
	s.begin(gdbtest.Serve(t, append(flags, "--output", s.path, "--once", gdbtest.AnyPort, s.program)...), traceCalls)
	return s
}

func (s *streamer) begin(server *gdbtest.Server, definitions string) {
	s.server, s.g = server, server.GDB(s.program, "set debug-file-directory")
	s.g.Do(fmt.Sprintf("tbreak main\ncontinue\nset trace-buffer-size %d\n%sbreak done\ntstart", streamBuffer, definitions))
	s.g.Begin("continue")
	s.earliest = s.clock()
}

func (s *streamer) clock() int64 {
	now, err := strconv.ParseInt(s.server.Expect(`clock (\d+)\n`)[1], 10, 64)
	require.NoError(s, err)
	return now
}

func (s *streamer) call(count int) {
	s.server.Send(strconv.Itoa(count))
	s.hits, s.latest = s.hits+2*count, s.clock()
}

// toDone lets the program run to its breakpoint.
func (s *streamer) toDone() {
	s.server.Send("0")
	out, _ := s.g.Finish()
	require.Contains(s, out, "done ()")
}

// dumped is a line of "dump --format json".
type dumped struct {
	Frame, Part, Tracepoint, TID, CPU, Line, Dropped int
	Time                                             int64
	Clock                                            int64 `json:",string"`
	PC, Function, File                               string
	Values                                           struct {
		Call struct {
			N, TID, CPU int
			Hash        json.Number
		} `json:"*call"`
	}
}

// startDump runs "tpserver dump" with its frames apart from its warnings, which are its Output.
func startDump(t *testing.T, args ...string) (p *gdbtest.Process, output func() string) {
	file, err := os.Create(filepath.Join(gdbtest.TempDir(t), "dump"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = file.Close() })
	cmd := exec.Command(gdbtest.Binary(t), append([]string{"dump"}, args...)...)
	cmd.Stdout = file
	var text strings.Builder
	return gdbtest.StartCommand(t, cmd), func() string {
		_, err := io.Copy(&text, io.NewSectionReader(file, int64(text.Len()), 1<<40))
		require.NoError(t, err)
		return text.String()
	}
}

func runDump(t *testing.T, args ...string) (output, warnings string) {
	p, read := startDump(t, args...)
	require.Zero(t, p.Wait())
	return read(), p.Output()
}

// follow starts "dump --follow". catchUp waits until it has printed a frame for every hit.
func (s *streamer) follow() (p *gdbtest.Process, catchUp func() string) {
	p, output := startDump(s.T, "--follow", "--format", "json", "--exe", s.program, s.path)
	lines, seen := 0, 0
	return p, func() string {
		gdbtest.Await(s, "dump to print each hit", func() bool {
			text := output()
			lines, seen = lines+strings.Count(text[seen:], "\n"), len(text)
			return lines >= s.hits
		})
		return output()
	}
}

// frames checks all that dump says of each frame. A thread's calls may have gaps only after drops.
func (s *streamer) frames(gaps bool, paths ...string) (all []dumped, warnings string) {
	output, warnings := runDump(s.T, append([]string{"--format", "json", "--exe", s.program}, paths...)...)
	next := map[int]int{}
	var last dumped
	for line := range strings.Lines(output) {
		var f dumped
		require.NoError(s, json.Unmarshal([]byte(line), &f), line)
		call := f.Values.Call
		// The clock of a frame is derived from the processor's counter.
		const slack = 200_000
		if call.Hash.String() != strconv.FormatUint(uint64(call.N)*0x9e3779b97f4a7c15, 10) || f.TID != call.TID || f.CPU != call.CPU ||
			f.Function != "work" || filepath.Base(f.File) != "stream.c" || f.Line == 0 ||
			f.Clock < s.earliest-slack || f.Clock > s.latest+slack || call.N < next[f.TID] || call.N > next[f.TID] && !gaps {
			require.Fail(s, "wrong frame", "%swant call %d, between %d and %d", line, next[f.TID], s.earliest, s.latest)
		}
		if len(all) > 0 && (f.Time < last.Time || f.Clock-f.Time != last.Clock-last.Time || f.Part == last.Part && f.Frame != last.Frame+1) {
			require.Fail(s, "frame out of order", "%safter %+v", line, last)
		}
		all, last, next[f.TID] = append(all, f), f, call.N+1
	}
	return all, warnings
}

// open opens a file in a new GDB by the steps in docs/files.md.
func (s *streamer) open(path string) *gdbtest.GDB {
	script, warnings := runDump(s.T, "--format", "gdb", path)
	require.Empty(s, warnings)
	g := gdbtest.StartGDB(s, "")
	out := g.Do("set debug-file-directory\n" + script) // libc's would take long to read
	require.NotContains(s, strings.ToLower(out), "warning")
	return g
}

// requireInGDB checks that GDB sees in a sample of a file's frames what dump does.
func (s *streamer) requireInGDB(path string, frames []dumped) *gdbtest.GDB {
	g := s.open(path)
	require.Contains(s, g.Do("tstatus"), fmt.Sprintf(" %d trace frames", len(frames)))
	for _, f := range append(gdbtest.Sample(frames, 5, 1), frames[0], frames[len(frames)-1]) {
		call := f.Values.Call
		out := g.Do(fmt.Sprintf("tfind %d\ntdump\n", f.Frame) + `printf "%d %d %ld %p\n", $frame_tid, $frame_cpu, $frame_time, $rip`)
		require.Contains(s, out, fmt.Sprintf("*call = {n = %d, hash = %s, tid = %d, cpu = %d}", call.N, call.Hash, call.TID, call.CPU))
		require.Contains(s, out, fmt.Sprintf("%d %d %d %s\n", f.TID, f.CPU, f.Clock, f.PC))
	}
	return g
}

func TestStreamOutgrowsTheBuffer(t *testing.T) {
	t.Parallel()
	s := startStream(t)
	follower, catchUp := s.follow()
	// No frame is smaller than its header, the general registers and the structure.
	for s.hits*(16+17*8+24) < 20*streamBuffer {
		s.call(streamRound)
		catchUp()
	}
	s.toDone()
	require.False(t, follower.Exited())
	s.g.Do("tstop")
	require.Equal(t, s.hits, s.g.Status().Frames)
	require.Zero(t, follower.Wait())
	require.Empty(t, follower.Output())

	frames, warnings := s.frames(false, s.path)
	require.Empty(t, warnings)
	require.Len(t, frames, s.hits)
	whole, _ := runDump(t, "--format", "json", "--exe", s.program, s.path)
	require.True(t, whole == catchUp(), "--follow printed the same")
	s.requireInGDB(s.path, frames)
}

func TestStreamRotatesAndIsFollowed(t *testing.T) {
	t.Parallel()
	s := startStream(t, "--rotate-size", "64K")
	follower, catchUp := s.follow()
	for range 15 {
		s.call(streamRound)
		catchUp()
	}
	s.toDone()
	require.Contains(t, s.g.Do("continue"), "exited normally")
	require.Zero(t, follower.Wait())

	paths, err := filepath.Glob(s.path + "*")
	require.NoError(t, err)
	require.Greater(t, len(paths), 11, "the names are not in the order of the parts")
	frames, warnings := s.frames(false, paths...)
	require.Empty(t, warnings)
	require.Len(t, frames, s.hits)

	part, warnings := s.frames(true, s.path+".3")
	require.Contains(t, warnings, "the run goes on")
	require.Contains(t, s.requireInGDB(s.path+".3", part).Do("tstatus"), "continued in run.tf.4")
}

func TestStreamCountsDropsInTheFile(t *testing.T) {
	t.Parallel()
	s := startStream(t)
	s.call(1)
	// A stopped server is the slowest of disks.
	s.server.Signal(syscall.SIGSTOP)
	gdbtest.Await(t, "the server to stop", func() bool { return strings.HasPrefix(gdbtest.ProcStatus(s.server.PID, "State"), "T") })
	s.call(10000)
	s.server.Signal(syscall.SIGCONT)
	gdbtest.Await(t, "room in the buffer", func() bool {
		s.call(1)
		text, _ := runDump(t, s.path)
		return strings.Contains(text, "frames dropped]")
	})
	s.toDone()
	s.g.Do("tstop")

	frames, warnings := s.frames(true, s.path)
	dropped := s.hits - len(frames)
	require.Greater(t, dropped, 10000)
	require.Contains(t, warnings, fmt.Sprintf(" %d frames were dropped", dropped))
	require.Equal(t, dropped, s.g.Probes()[0].Drops)
	s.requireInGDB(s.path, frames)
}

func TestFullDiskStopsTheStreamAndKeepsItsFrames(t *testing.T) {
	t.Parallel()
	s := newStreamer(t)
	server := gdbtest.ServeCommand(t, exec.Command("unshare", "-Urm", "sh", "-c", `mount -t tmpfs -o size=256k none "$0" && exec "$@"`,
		filepath.Dir(s.path), gdbtest.Binary(t), "--output", s.path, "--once", gdbtest.AnyPort, s.program))
	s.begin(server, traceCalls)
	s.path = fmt.Sprintf("/proc/%d/root%s", server.PID, s.path)
	follower, output := startDump(t, "--follow", s.path)
	for !follower.Exited() {
		s.call(streamRound)
		gdbtest.Await(t, "the frames or the end", func() bool { return follower.Exited() || strings.Count(output(), "frame ") >= s.hits })
	}
	s.call(streamRound)
	s.toDone()
	status := s.g.Status()
	require.Contains(t, status.State, "the disk is full")

	frames, warnings := s.frames(false, s.path)
	require.Contains(t, warnings, "the disk is full")
	require.Len(t, frames, status.Frames)
	require.Greater(t, len(frames), 500)
	require.Contains(t, s.requireInGDB(s.path, frames).Do("tstatus"), "the disk is full")
	require.Contains(t, s.g.Do("continue"), "exited normally")
}

func TestKilledStreamLeavesAWholeFile(t *testing.T) {
	t.Parallel()
	s := startStream(t)
	follower, _ := startDump(t, "--follow", s.path)
	s.server.Send("1000000000")
	gdbtest.Await(t, "the file to grow", func() bool {
		info, err := os.Stat(s.path)
		return err == nil && info.Size() > 1<<20
	})
	s.server.Kill()
	require.Zero(t, follower.Wait())
	require.Contains(t, follower.Output(), "cut short")

	s.latest = 1 << 62
	frames, warnings := s.frames(true, s.path)
	require.Contains(t, warnings, "cut short")
	require.Greater(t, len(frames), 1000)
	last, g := frames[len(frames)-1], s.open(s.path)
	g.Do(fmt.Sprint("tfind ", last.Frame))
	require.EqualValues(t, last.Values.Call.N, g.Int("call->n"))
	require.Contains(t, g.Do("tfind\ninfo line *0"), "No trace frame found")
}
