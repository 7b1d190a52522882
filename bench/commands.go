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
	idleTime        = 8 * time.Second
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
			s.isolated(func(t gdbtest.TB) { times.add("save"+server, timeSave(t, server, s.load())) })
		}
	}
	t := s.table("Milliseconds", tpserver, gdbserver)
	for _, row := range [][2]string{
		{"start", "`tstart` with 1,000 tracepoints"},
		{"pause", "The program's longest pause meanwhile"},
		{"save", "`tsave` of 100,000 frames"},
	} {
		t.row(row[1], times.median(row[0]+tpserver), times.median(row[0]+gdbserver))
	}
	s.atMost("`tstart` / gdbserver's", times.median("start"+tpserver)/times.median("start"+gdbserver), 1)
	s.atMost("`tsave` / gdbserver's", times.median("save"+tpserver)/times.median("save"+gdbserver), 1)
	s.isolated(func(t gdbtest.TB) {
		s.atMost("Per cent of a CPU that an idle server uses", idleLoad(t, s.load()), 0.01)
	})
}

// runFreely starts load.c in non-stop mode, so that it runs while GDB works.
func runFreely(t gdbtest.TB, server, program, mode, setup string) (*gdbtest.Server, *gdbtest.GDB) {
	running := launch(t, server, nil, program, mode)
	g := running.GDB(program, "set non-stop on")
	g.Do("tbreak ready\ncontinue\n" + setup)
	g.Do("continue &")
	return running, g
}

// timeStart returns the milliseconds that tstart takes, and the longest for which the program stood still.
func timeStart(t gdbtest.TB, server, program string) (start, pause float64) {
	var setup strings.Builder
	for i := range manyTracepoints {
		fmt.Fprintf(&setup, "trace *site%d\n", manyTracepoints+i)
	}
	_, g := runFreely(t, server, program, "spin", setup.String()+"set default-collect word")
	g.Do("set var longest_pause = 0")
	start = milliseconds(func() { g.Do("tstart") })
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
	took := milliseconds(func() { g.Do("tsave " + file) })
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
	time.Sleep(idleTime / 4) // for the work of tstart to end
	before := used()
	time.Sleep(idleTime)
	load := 100 * float64(used()-before) / float64(idleTime)
	require.True(t, g.Status().Running)
	return load
}
