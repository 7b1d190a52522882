package main

import (
	"debug/elf"
	"fmt"
	"slices"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/gdbtest"
)

func init() { register("reading", benchReading) }

const fewFrames, manyFrames = 1_000_000, 10_000_000

func benchReading(s *session) {
	figures := map[int]samples{fewFrames: {}, manyFrames: {}}
	for range s.runs {
		for frames, m := range figures {
			s.isolated(func(t gdbtest.TB) { readBack(t, s.load(), frames, m) })
		}
	}
	few, many := figures[fewFrames], figures[manyFrames]
	t := s.table("Frames", "1 million", "10 million")
	t.row("`tstop` and the first `tfind`, in milliseconds", few.median("first"), many.median("first"))
	t.row("A later `tfind N`, in microseconds", few.median("later"), many.median("later"))
	t.row("The server's peak memory beyond the buffer, in MiB", few.median("memory"), many.median("memory"))

	// The margins are for noise, and for caches that hold the smaller index but not the larger.
	s.atMost("Growth of `tstop` and the first `tfind` / growth of the frames", many.median("first")/few.median("first")/(manyFrames/fewFrames), 1.1)
	s.atMost("Growth of a later `tfind N`", many.median("later")/few.median("later"), 1.25)
	for _, frames := range []int{fewFrames, manyFrames} {
		allowed := 30 + 16*float64(frames)/(1<<20)
		s.atMost(fmt.Sprintf("Memory for %s frames / (30 MiB + 16 bytes a frame)", figure(float64(frames))),
			figures[frames].median("memory")/allowed, 1)
	}
}

// readBack speaks the protocol itself, since GDB's own work would hide the server's.
func readBack(t gdbtest.TB, program string, frames int, m samples) {
	const threads, frameSize, lookups = 2, 32, 2000
	server := launch(t, tpserver, nil, program, "plain", fmt.Sprint(frames/threads), fmt.Sprint(threads))
	c := server.Dial()
	c.RunTo(symbolAddress(t, program, "ready"))
	c.OK(fmt.Sprintf("QTBuffer:size:%x", frames*frameSize*9/8))
	c.StartRun([]uint64{symbolAddress(t, program, "hot")}, fmt.Sprintf("M-1,%x,8", symbolAddress(t, program, "word")))
	c.RunTo(symbolAddress(t, program, "done"))

	find := func(n int) { require.Equal(t, fmt.Sprintf("F%xT1", n), c.Request(fmt.Sprintf("QTFrame:%x", n))) }
	m.add("first", milliseconds(func() {
		c.OK("QTStop")
		find(0)
	}))
	var later []float64
	for i := range lookups {
		later = append(later, 1000*milliseconds(func() { find(i * 1_234_567 % frames) }))
	}
	m.add("later", samples{"": later}.median(""))
	require.Equal(t, frames, c.Frames())
	require.Equal(t, "F-1", c.Request("QTFrame:tdp:2"), "a search that goes through all frames")

	m.add("memory", mebibytes(t, server.PID, "VmHWM")-mebibytes(t, server.PID, "RssShmem"))
}

// symbolAddress is for a program that is not position independent.
func symbolAddress(t gdbtest.TB, program, name string) uint64 {
	file, err := elf.Open(program)
	require.NoError(t, err)
	defer file.Close()
	symbols, err := file.Symbols()
	require.NoError(t, err)
	i := slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == name })
	require.GreaterOrEqual(t, i, 0, "no symbol %s", name)
	return symbols[i].Value
}
