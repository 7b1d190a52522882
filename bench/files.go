package main

import (
	"bufio"
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
	"github.com/tpserver/tpserver/internal/tracefile"
)

func init() { register("files", benchFiles) }

const (
	// GDB looks for each frame from the file's start, so a longer file would only flatter dump.
	steppedFrames           = 2000
	shortDump, longDump     = 200_000, 2_000_000
	lowestRate, highestRate = 1_250_000, 20_000_000
)

func benchFiles(s *session) {
	program, m := gdbtest.Compile(s, s.source("paced.c"), "-no-pie"), samples{}
	files := map[int]string{}
	for _, frames := range []int{steppedFrames, shortDump, longDump} {
		var h *tracefile.Header
		files[frames], h, _ = stream(s, program, frames, highestRate, "set trace-buffer-size 100000000")
		require.Zero(s, h.Dropped)
	}
	for range min(s.runs, 3) {
		m.add("rate", sustainedRate(s, program))
		m.add("gdb", milliseconds(func() {
			out := gdbtest.Batch(s, program, "target tfile "+files[steppedFrames]+"\ntfind start\nwhile $trace_frame != -1\ntdump\ntfind\nend")
			require.Equal(s, steppedFrames, strings.Count(out, "\nword = "))
		}))
		m.add("dump", milliseconds(func() {
			out := gdbtest.Run(s, gdbtest.Binary(s), "dump", "--exe", program, files[steppedFrames])
			require.Equal(s, steppedFrames, strings.Count(out, " word = "))
		}))
		for _, frames := range []int{shortDump, longDump} {
			var peak float64
			elapsed := milliseconds(func() { peak = dumpMemory(s, program, files[frames], frames) })
			m.add(fmt.Sprint("speed", frames), float64(frames)/elapsed/1000)
			m.add(fmt.Sprint("memory", frames), peak)
		}
	}

	t := s.table("Printing "+figure(steppedFrames)+" frames", "Milliseconds")
	t.row("GDB, with `tfind` and `tdump`", m.median("gdb"))
	t.row("`dump --exe`", m.median("dump"))
	t = s.table("Frames", "`dump --exe --format json`, in millions of frames a second", "Its peak memory, in MiB")
	for _, frames := range []int{shortDump, longDump} {
		t.row(float64(frames), m.median(fmt.Sprint("speed", frames)), m.median(fmt.Sprint("memory", frames)))
	}
	s.atLeast("Streaming with no drops, in millions of frames a second", m.median("rate")/1e6, 2)
	s.atLeast("GDB's time / dump's", m.median("gdb")/m.median("dump"), 50)
	s.atMost("dump's memory at ten times the frames / before", m.median(fmt.Sprint("memory", longDump))/m.median(fmt.Sprint("memory", shortDump)), 1.2)
}

// sustainedRate doubles the rate of a one-second run until frames are dropped.
func sustainedRate(s *session, program string) (best float64) {
	for rate, dropped := lowestRate, false; rate <= highestRate && !dropped; rate *= 2 {
		s.isolated(func(t gdbtest.TB) {
			_, h, achieved := stream(t, program, rate, rate, "")
			if dropped = h.Dropped > 0; !dropped {
				best = achieved
			}
		})
	}
	return best
}

// stream returns a file of paced.c's calls, and how many it made a second.
func stream(t gdbtest.TB, program string, calls, rate int, setting string) (path string, h *tracefile.Header, achieved float64) {
	path = filepath.Join(gdbtest.TempDir(t), "run.tf")
	server := launch(t, tpserver, []string{"--output", path}, program, fmt.Sprint(calls), fmt.Sprint(rate))
	server.Script(program, setting+"\nftrace *hot\nactions\ncollect word\nend\nbreak done\ntstart\ncontinue\ntstop\nkill")
	r, err := tracefile.OpenReader(path)
	require.NoError(t, err)
	defer r.Close()
	var f tracefile.Frame
	read := uint64(0)
	for r.Next(&f) == nil {
		read++
	}
	require.EqualValues(t, calls, read+r.Header.Dropped)
	return path, r.Header, 1e9 / callCost(t, server.Output())
}

// dumpMemory looks at dump's peak while it waits to write its last frames.
func dumpMemory(t gdbtest.TB, program, path string, frames int) (peak float64) {
	in, out, err := os.Pipe()
	require.NoError(t, err)
	defer in.Close()
	cmd := exec.Command(gdbtest.Binary(t), "dump", "--exe", program, "--format", "json", path)
	cmd.Stdout = out
	p := gdbtest.StartCommand(t, cmd)
	require.NoError(t, out.Close())

	const unread = 2000
	lines, count := bufio.NewScanner(bufio.NewReaderSize(in, 64<<10)), 0
	for ; lines.Scan(); count++ {
		if count == frames-unread {
			require.True(t, bytes.Contains(lines.Bytes(), fmt.Appendf(nil, `"word":%d}`, count)), lines.Text())
			peak = mebibytes(t, p.PID, "VmHWM")
		}
	}
	require.Zero(t, p.Wait())
	require.Equal(t, frames, count)
	return peak
}

// mebibytes reads a size from /proc/PID/status.
func mebibytes(t gdbtest.TB, pid int, field string) float64 {
	var kibibytes float64
	_, err := fmt.Sscan(gdbtest.ProcStatus(pid, field), &kibibytes)
	require.NoError(t, err)
	return kibibytes / 1024
}
