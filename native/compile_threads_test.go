package native

import (
	"encoding/binary"
	"fmt"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sys/unix"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
	"github.com/tpserver/tpserver/internal/axtest"
)

// numbered stores the hit's number at both ends of a long frame, so that a torn one shows.
var numbered = axtest.Define("",
	"reg 5; setv $t_n; tracev $t_n", fmt.Sprintf("const64 %d; trace_quick 200", dataAddr), "reg 5; setv $t_m; tracev $t_m",
	"getv $n; const8 1; add; setv $n", "getv $p_n; const8 1; add; setv $p_n", "reg 5; setv $agg")

// startWriter starts a process that makes hits numbered from 0, with n as its thread's id and block.
func (x *trial) startWriter(n int, hits uint64) *runner {
	r := x.start()
	r.load(x.body, x.NewWriter(n, n))
	r.repeat, x.state.Regs.General[amd64.RDI] = hits, 0
	r.begin(x.state)
	return r
}

// requireWholeFrames checks that frames are in order, and returns each thread's last hit.
func (x *trial) requireWholeFrames() map[int]int64 {
	var f frames.Frame
	index, last, time := x.Index(), map[int]int64{}, int64(0)
	for n := range index.Len() {
		require.True(x.t, index.Read(n, &f))
		hit := f.Variables[0].Value
		before, seen := last[f.TID]
		if f.Variables[1].Value != hit || seen && hit <= before || f.Time < time ||
			binary.LittleEndian.Uint64(f.Memory[0].Data[64:]) != x.state.Regs.FSBase {
			x.t.Fatalf("frame %d follows hit %d at %d: %+v", n, before, time, f)
		}
		last[f.TID], time = hit, f.Time
	}
	return last
}

func TestConcurrentWritersLoseNothing(t *testing.T) {
	const writers, hits = 4, 20_000
	for _, size := range []int{32 << 20, 64 << 10, 1 << 10} {
		x := newTrial(t, frames.Config{Size: size, Writers: writers}, numbered)
		x.SetCircular(true)
		var running []*runner
		for n := range writers {
			running = append(running, x.startWriter(n, hits))
		}
		for _, r := range running {
			require.NoError(t, r.wait())
		}

		require.EqualValues(t, writers*hits, x.Count(0, frames.Hits))
		require.EqualValues(t, writers*hits, x.Word(frames.VariableOffset(0)).Load())
		var perCPU uint64
		for cpu := range x.CPUs {
			perCPU += x.Word(frames.CPUVariableOffset(0) + cpu*frames.CPUStride).Load()
		}
		require.EqualValues(t, writers*hits, perCPU)
		groups, _ := x.Groups(0)
		require.Equal(t, []int64{writers * hits, writers * hits * (hits - 1) / 2, 0, hits - 1},
			[]int64{int64(groups[0].Count), groups[0].Sum, groups[0].Min, groups[0].Max})

		x.requireWholeFrames()
		recorded, bytes := x.Usage()
		require.EqualValues(t, recorded, x.Index().Len())
		if size == 32<<20 {
			require.EqualValues(t, writers*hits, recorded)
		} else {
			require.Greater(t, int(bytes), size/2)
		}
	}
}

func TestKilledWritersTearNoFrameAndBlockNobody(t *testing.T) {
	const victims = 12
	x := newTrial(t, frames.Config{Size: 256 << 10, Writers: victims + 1}, numbered)
	x.SetCircular(true)
	for n := range victims {
		r, from := x.startWriter(n, 1<<62), x.Count(0, frames.Hits)
		for x.Count(0, frames.Hits) < from+2000 {
			runtime.Gosched()
		}
		require.NoError(t, r.process.Signal(unix.SIGKILL))
		require.Error(t, r.wait())
		x.requireWholeFrames()
	}
	require.NoError(t, x.startWriter(victims, 5000).wait())
	require.EqualValues(t, 4999, x.requireWholeFrames()[victims])
	require.Zero(t, x.Count(0, frames.Drops))
}
