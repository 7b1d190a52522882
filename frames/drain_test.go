package frames

import (
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"
)

// drainRig is a streaming buffer whose frames are only headers, and what has been drained from it.
type drainRig struct {
	*Buffer
	drain   *Drain
	threads []Writer
	times   []int64
	tids    []int
}

func newDrainRig(size, threads int) *drainRig {
	layout := NewLayout(Config{Size: size, LargestFrame: FrameHeader, Writers: threads, CPUs: 1, Streaming: true})
	r := &drainRig{Buffer: NewBuffer(make([]byte, layout.Total), layout)}
	_, _ = r.AddSource(&Source{Tracepoint: 1, PC: 1, Shape: Shape{Size: FrameHeader}})
	for n := range threads {
		r.threads = append(r.threads, r.NewWriter(n, n))
	}
	r.drain = r.Drain()
	return r
}

func (r *drainRig) hit(thread int, ticks uint64) {
	r.threads[thread].Record(&Policy{Tracepoint: 1}, Stamp{Ticks: ticks, TID: thread}, nil, nil)
}

func (r *drainRig) busy(thread int) *atomic.Uint64 {
	return r.word(r.threads[thread].offset + WriterBusy)
}

func (r *drainRig) keep(_ *Source, f *Frame) {
	r.times, r.tids = append(r.times, f.Time), append(r.tids, f.TID)
}

func (r *drainRig) passes(n int) {
	for range n {
		r.drain.Pass(r.keep)
	}
}

func TestDrainDeliversEachFrameOnceInOrderOrCountsIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newDrainRig(rapid.SampledFrom([]int{64, 1024, 16 << 10}).Draw(t, "size"), 3)
		want := []int64{}
		var clock uint64
		for _, step := range rapid.SliceOfN(rapid.IntRange(-1, 2), 0, 100).Draw(t, "steps") {
			if step < 0 {
				r.passes(1)
				continue
			}
			for range rapid.IntRange(1, 40).Draw(t, "hits") {
				before := r.Count(0, Drops)
				clock++
				if r.hit(step, clock); r.Count(0, Drops) == before {
					want = append(want, int64(clock))
				}
			}
		}
		r.drain.Finish(r.keep)
		require.Equal(t, want, append([]int64{}, r.times...))
	})
}

func TestDrainFreesRoomAndNeedsNoFullChunk(t *testing.T) {
	r := newDrainRig(16<<10, 1)
	const hits = 20 * 1024
	for n := range hits {
		if r.hit(0, uint64(n)); n%101 == 0 {
			r.passes(2)
			require.Len(t, r.times, n+1)
		}
	}
	require.Zero(t, r.Count(0, Drops))
}

func TestDrainWaitsForAHitInProgress(t *testing.T) {
	r := newDrainRig(16<<10, 2)
	r.drain.patience = time.Hour
	r.busy(0).Store(1)
	r.hit(1, 20)
	r.passes(5)
	require.Empty(t, r.times)

	r.hit(0, 10)
	r.busy(0).Store(0)
	r.passes(3)
	require.Equal(t, []int64{10, 20}, r.times)
}

func TestDrainGivesUpOnAThreadKilledInAHit(t *testing.T) {
	r := newDrainRig(16<<10, 2)
	r.drain.patience = 0
	r.busy(0).Store(1)
	r.hit(1, 20)
	r.passes(5)
	require.Equal(t, []int64{20}, r.times)

	r.drain.patience = time.Hour
	r.hit(1, 30)
	r.passes(2)
	require.Equal(t, []int64{20, 30}, r.times, "the same thread is not waited for twice")
}

func TestDrainKeepsEachThreadsOrderBesideWriters(t *testing.T) {
	const threads, hits = 3, 20000
	r := newDrainRig(16<<10, threads)
	var clock atomic.Uint64
	var running atomic.Int32
	var group sync.WaitGroup
	running.Store(threads)
	for thread := range threads {
		group.Go(func() {
			defer running.Add(-1)
			for n := range hits {
				if r.hit(thread, clock.Add(1)); n%100 == 0 {
					runtime.Gosched()
				}
			}
		})
	}
	for running.Load() > 0 {
		r.passes(1)
		runtime.Gosched()
	}
	group.Wait()
	r.drain.Finish(r.keep)
	require.EqualValues(t, threads*hits, uint64(len(r.times))+r.Count(0, Drops))
	var last [threads]int64
	for i, tid := range r.tids {
		require.Greater(t, r.times[i], last[tid])
		last[tid] = r.times[i]
	}
}

func TestDrainRecoversFromAnOverwrittenBuffer(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := newDrainRig(2048, 2)
		for n := range 60 {
			r.hit(n%2, uint64(n))
		}
		for range 20 {
			at := r.descriptor(rapid.IntRange(0, r.Chunks-1).Draw(t, "chunk")) + rapid.IntRange(0, 11).Draw(t, "field")
			if rapid.Bool().Draw(t, "frames") {
				at = r.ChunksOffset + rapid.IntRange(0, r.Size-1).Draw(t, "offset")
			}
			r.mem[at] = rapid.Byte().Draw(t, "byte")
			r.passes(1)
		}
		r.drain.Finish(r.keep)
		r.times = nil
		r.drain.Finish(r.keep)
		require.Empty(t, r.times, "nothing is handed out twice")
	})
}

func TestIdleThreadsCauseNoDropsWhileStreaming(t *testing.T) {
	const idle = 40
	r := newDrainRig(64<<10, idle+1)
	for thread := range idle {
		r.hit(1+thread, 0)
	}
	for n := range 3 * r.Size / FrameHeader {
		if r.hit(0, uint64(n)); n%100 == 0 {
			r.passes(2)
		}
	}
	require.Zero(t, r.Count(0, Drops))
}
