package tracepoint

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/tracedef"
)

func TestStopReasons(t *testing.T) {
	for name, c := range map[string]struct {
		end    func(f *fake, e *Experiment)
		want   ending
		frames uint64
	}{
		"tstop": {func(_ *fake, e *Experiment) {
			require.NoError(t, e.Stop())
			e.SetStopNote("enough")
		}, ending{tracedef.Requested, 0, "enough"}, 1},
		"disconnection": {func(_ *fake, e *Experiment) { require.False(t, e.Disconnect()) }, ending{reason: tracedef.Disconnected}, 1},
		"pass count":    {func(f *fake, _ *Experiment) { f.hits(siteB, 9) }, ending{tracedef.PassCount, 2, ""}, 4},
		"countdown": {func(f *fake, _ *Experiment) {
			f.hit(0, siteB+1, 0)
			f.hits(siteA, 9)
		}, ending{tracedef.Requested, 0, "$stop_after ran out"}, 3},
		"exit": {func(f *fake, _ *Experiment) {
			require.NoError(t, f.stopped(func() { f.run.ended = "the program exited" }))
		}, ending{tracedef.Requested, 0, "the program exited"}, 1},
		"damage": {func(f *fake, _ *Experiment) {
			f.run.buffer.Word(frames.GateOffset).Store(1<<64 - 1)
		}, ending{tracedef.Failed, 0, "the program overwrote the trace buffer"}, 1},
	} {
		t.Run(name, func(t *testing.T) {
			f, e := newFake(t, Options{})
			counted := at(2, siteB)
			counted.PassCount = 3
			start(t, e, []string{"stop_after"}, at(1, siteA), counted, at(3, siteB+1, evaluate(push(2), setv(1))))
			f.hits(siteA, 1)
			c.end(f, e)
			require.NoError(t, e.Stop())
			if name != "tstop" {
				e.SetStopNote("")
			}
			s := e.Status()
			require.Equal(t, c.want, ending{s.Reason, s.Tracepoint, s.StopNote})
			require.Equal(t, c.frames, s.Frames)
			require.Empty(t, f.run.probes)
		})
	}
}

func TestFramesAddUp(t *testing.T) {
	for _, circular := range []bool{false, true} {
		f, e := newFake(t, Options{})
		require.NoError(t, e.SetBufferSize(1000))
		e.SetCircular(circular)
		start(t, e, nil, at(1, siteA, collectRegisters))
		f.hits(siteA, 100)
		s := e.Status()
		require.Equal(t, circular, s.Running)
		require.NoError(t, e.Stop())
		last, err := e.Select(int(s.Frames) - 1)
		require.NoError(t, err)
		if circular {
			require.EqualValues(t, 99, last.Registers.General[amd64.RDI])
			require.Contains(t, mustMonitor(t, e, "probes", ""), fmt.Sprintf("%d recorded, %d overwritten, 0 dropped", s.Frames, 100-s.Frames))
		} else {
			require.Equal(t, tracedef.BufferFull, s.Reason)
			require.Equal(t, Counts{Hits: s.Frames + 1, Frames: s.Frames, Dropped: 1}, e.Counts())
		}
	}
}

func TestRefusedDefinitionsKeepTheLastRun(t *testing.T) {
	f, e := newFake(t, Options{})
	start(t, e, nil, at(1, siteA))
	f.hits(siteA, 2)
	define(t, e, nil, at(7, siteB, evaluate(getv(9))))
	require.ErrorContains(t, e.Start(fakePID), "tracepoint 7: trace state variable 9 is not defined")
	require.EqualValues(t, 2, e.Status().Frames)
	require.Equal(t, 1, e.Locations()[0].Number)
}

func TestChangesDuringARun(t *testing.T) {
	f, e := newFake(t, Options{})
	start(t, e, nil, at(1, siteA, collectRegisters), at(1, siteB, collectRegisters))
	pass := func() {
		f.hits(siteA, 1)
		f.hits(siteB, 1)
	}
	usage := func() [2]uint64 { return [2]uint64{e.Usage(1, siteA).Hits, e.Usage(1, siteB).Hits} }

	require.NoError(t, e.Define(at(1, siteA), true))
	require.NoError(t, e.AddActions(1, siteA, []tracedef.Action{collectRegisters}, false, false))
	require.Equal(t, 1, f.run.adds, "a repeated definition leaves its probe alone")

	require.NoError(t, e.Enable(1, siteA, false))
	pass()
	require.Equal(t, [2]uint64{0, 1}, usage())
	require.NoError(t, e.Enable(1, siteB, false))
	pass()
	require.NoError(t, e.Enable(1, siteA, true))
	pass()
	require.Equal(t, [2]uint64{1, 1}, usage())

	require.NoError(t, e.Define(at(1, siteA, collectWord(programBase)), false))
	require.ErrorContains(t, e.Define(at(2, refusedSite), false), "no probe fits")
	pass()
	require.Equal(t, [2]uint64{2, 1}, usage())
	require.Len(t, e.Locations(), 2)
	require.EqualValues(t, 3, e.Status().Frames)
}

func TestFindingFrames(t *testing.T) {
	f, e := newFake(t, Options{})
	start(t, e, nil, at(1, siteA), at(2, siteB, collectWord(programBase+8)))
	for range 2 {
		f.hits(siteA, 1000)
		f.hit(3, siteB, 0)
	}
	require.NoError(t, e.Stop())
	second := func(tracepoint int, _ uint64) bool { return tracepoint == 2 }
	for _, want := range []int{1000, 2001} {
		frame, err := e.Find(second)
		require.NoError(t, err)
		require.Equal(t, want, frame.Number)
	}
	frame, err := e.Find(second)
	require.NoError(t, err)
	require.Nil(t, frame)
	require.Contains(t, mustMonitor(t, e, "frame", ""), "Thread 103\nCPU 1\n", "a failed search keeps the selection")

	buf := make([]byte, 16)
	require.Equal(t, []byte{0x55, 0x55, 0, 0}, buf[:e.ReadMemory(programBase+12, buf)])
	require.Zero(t, e.ReadMemory(programBase, buf))
}

func TestReadTraceIsTheSameInAnyPieces(t *testing.T) {
	f, e := newFake(t, Options{})
	start(t, e, nil, at(1, siteA, collectRegisters, collectWord(programBase)))
	f.hits(siteA, 5)
	whole := make([]byte, 1<<20)
	n, err := e.ReadTrace(0, whole)
	require.NoError(t, err)
	require.Equal(t, 5*(6+1+amd64.HostLayout().BlockSize(amd64.All)+11+8), n)
	for _, offset := range []int{n - 100, 7, 8, n / 2, n, 0} {
		piece := make([]byte, 700)
		got, err := e.ReadTrace(uint64(offset), piece)
		require.NoError(t, err)
		require.Equal(t, whole[offset:min(n, offset+700)], piece[:got])
	}
}

func TestLimits(t *testing.T) {
	_, e := newFake(t, Options{})
	require.ErrorContains(t, e.SetBufferSize(1<<50), "at most 16 GiB")
	require.ErrorContains(t, e.SetBufferSize(0), "cannot have 0 bytes")
	require.ErrorContains(t, e.Define(at(1<<16, siteA), false), "from 1 to 65535")
	for n := range maxLocations {
		require.NoError(t, e.Define(at(1, uint64(n)), false))
	}
	require.ErrorContains(t, e.Define(at(1, siteA), false), "at most 16384 tracepoint locations")

	large := []tracedef.Action{{Kind: tracedef.Expression, Code: make([]byte, maxDefinitionBytes/2)}}
	require.NoError(t, e.AddActions(1, 0, large, false, true))
	require.ErrorContains(t, e.AddActions(1, 0, large, false, true), "at most 64 MiB")

	var names []string
	for n := range frames.MaxAggregations + 1 {
		names = append(names, fmt.Sprint("agg_", n))
	}
	define(t, e, names)
	require.ErrorContains(t, e.Start(fakePID), "at most 32 aggregations")
}

func TestCgroupLimitIsTheLowestOnThePath(t *testing.T) {
	root := t.TempDir()
	require.NoError(t, os.MkdirAll(filepath.Join(root, "a/b/c"), 0o700))
	for name, text := range map[string]string{"self": "0::/a/b/c\n", "a/memory.max": "9000\n", "a/b/memory.max": "5000\n", "a/b/c/memory.max": "max\n"} {
		require.NoError(t, os.WriteFile(filepath.Join(root, name), []byte(text), 0o600))
	}
	require.Equal(t, 5000, cgroupLimit(filepath.Join(root, "self"), root))
}

func TestQueriesDuringHits(t *testing.T) {
	const each = 2000
	f, e := newFake(t, Options{})
	start(t, e, []string{"n", "agg_x"}, at(1, siteA, collectRegisters, evaluate(getv(1), push(1), add, setv(1), setv(2))))
	var all sync.WaitGroup
	for thread := range fakeThreads {
		all.Go(func() {
			for range each {
				f.hit(thread, siteA, 0)
			}
		})
	}
	for _, name := range []string{"probes", "agg", "variables"} {
		all.Go(func() {
			for range 10 {
				_, err := monitor(e, name, "")
				assert.NoError(t, err)
				assert.True(t, e.Status().Running)
			}
		})
	}
	all.Wait()
	require.Equal(t, Counts{Hits: fakeThreads * each, Frames: fakeThreads * each}, e.Counts())
	require.Contains(t, mustMonitor(t, e, "agg", "x"), "count 8000, sum 32004000, min 1, mean 4000.5, max 8000")
}
