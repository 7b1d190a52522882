package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func init() { register("commands", benchCommands) }

const (
	manyTracepoints = 1000
	savedFrames     = 100_000
	// idleTime takes in two of the looks that the server has at a run without hits.
	idleTime = 40 * time.Second
)

func benchCommands(s *session) {
	times := samples{}
	for range s.runs {
		for _, server := range []string{tpserver, gdbserver} {
			s.isolated(func(t gdbtest.TB) {
				start, pause := timeStart(t, server, s.load())
				times.add("start"+server, start)
				times.add("pause"+server, pause)
			})
			s.isolated(func(t gdbtest.TB) { times.add("held"+server, timeStartHeld(t, server, s.load())) })
			s.isolated(func(t gdbtest.TB) { times.add("save"+server, timeSave(t, server, s.load())) })
		}
	}
	t := s.table("Milliseconds", tpserver, gdbserver)
	for _, row := range [][2]string{
		{"held", "`tstart` with 1,000 tracepoints, at a breakpoint"},
		{"start", "The same while the program runs"},
		{"pause", "The program's longest pause meanwhile"},
		{"save", "`tsave` of 100,000 frames"},
	} {
		t.row(row[1], times.median(row[0]+tpserver), times.median(row[0]+gdbserver))
	}
	s.atMost("`tstart` at a breakpoint / gdbserver's", times.median("held"+tpserver)/times.median("held"+gdbserver), 1)
	s.atMost("`tstart` while running / gdbserver's", times.median("start"+tpserver)/times.median("start"+gdbserver), 1)
	s.atMost("`tsave` / gdbserver's", times.median("save"+tpserver)/times.median("save"+gdbserver), 1)
	s.isolated(func(t gdbtest.TB) {
		s.atMost("Per cent of a CPU that an idle server uses", idleLoad(t, s.load()), 0.01)
	})
}

// timeInGDB returns the milliseconds that a command takes.
func timeInGDB(t gdbtest.TB, g *gdbtest.GDB, command string) (took float64) {
	out := g.Do(fmt.Sprintf("python import time; t = time.monotonic(); gdb.execute(%q); print('took', 1000 * (time.monotonic() - t))", command))
	_, figure, _ := strings.Cut(out, "took ")
	_, err := fmt.Sscan(figure, &took)
	require.NoError(t, err, out)
	return took
}

// runFreely starts load.c in non-stop mode, so that it runs while GDB works.
func runFreely(t gdbtest.TB, server, program, mode, setup string) (*gdbtest.Server, *gdbtest.GDB) {
	running := launch(t, server, nil, program, mode)
	g := running.GDB(program, "set non-stop on")
	g.Do("tbreak ready\ncontinue\n" + setup)
	g.Do("continue &")
	return running, g
}

func traceMany() string {
	var setup strings.Builder
	for i := range manyTracepoints {
		fmt.Fprintf(&setup, "trace *site%d\n", manyTracepoints+i)
	}
	return setup.String() + "set default-collect word"
}

func timeStartHeld(t gdbtest.TB, server, program string) float64 {
	g := launch(t, server, nil, program, "spin").GDB(program, "tbreak ready")
	g.Do("continue\n" + traceMany())
	took := timeInGDB(t, g, "tstart")
	require.True(t, g.Status().Running)
	return took
}

// timeStart returns the milliseconds that tstart takes, and the longest for which the program stood still.
func timeStart(t gdbtest.TB, server, program string) (start, pause float64) {
	_, g := runFreely(t, server, program, "spin", traceMany())
	g.Do("set var longest_pause = 0")
	start = timeInGDB(t, g, "tstart")
	// The program notes a pause only once it runs again.
	time.Sleep(20 * time.Millisecond)
	pause = float64(g.Int("longest_pause")) / 1e6
	require.True(t, g.Status().Running)
	return start, pause
}

func timeSave(t gdbtest.TB, server, program string) float64 {
	w := memoryWorkload("", 1)
	g := launch(t, server, nil, program, "plain", fmt.Sprint(savedFrames)).GDB(program)
	g.Do(w.script())
	file := filepath.Join(gdbtest.TempDir(t), "saved")
	took := timeInGDB(t, g, "tsave "+file)
	g.Do(fmt.Sprintf("kill\ntarget tfile %s\ntfind %d", file, savedFrames-1))
	require.EqualValues(t, 42, g.Int("word"))
	return took
}

// idleLoad returns the share of a CPU that the server uses during a run in which nothing happens.
func idleLoad(t gdbtest.TB, program string) float64 {
	server, g := runFreely(t, tpserver, program, "sleep", "trace *hot\ntstart")
	used := func() (total time.Duration) {
		files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", server.PID)) // the pattern is valid
		require.NotEmpty(t, files)
		for _, file := range files {
			text, err := os.ReadFile(file)
			require.NoError(t, err)
			var onCPU time.Duration
			_, err = fmt.Sscan(string(text), &onCPU)
			require.NoError(t, err)
			total += onCPU
		}
		return total
	}
	time.Sleep(2 * time.Second) // for the work of tstart to end
	before := used()
	time.Sleep(idleTime)
	load := 100 * float64(used()-before) / float64(idleTime)
	require.True(t, g.Status().Running)
	return load
}
