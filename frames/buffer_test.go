package frames

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/internal/amd64"
)

// wordShape holds one word of memory, at a fixed address.
var wordShape = Shape{Size: 32, ClearAt: 24, Items: []Item{{Size: 8, DataAt: 16, PresentAt: 24, Addr: 0x5000}}}

// richShape has registers and every kind of item.
func richShape() Shape {
	_, xsave := amd64.Host().XSaveRequest(amd64.Legacy)
	at := 184 + XSaveAlign + xsave
	return Shape{
		Size: at + 48, Registers: amd64.General | amd64.Bases | amd64.Legacy, GeneralAt: 16, BasesAt: 168, XSaveAt: 184,
		ClearAt: at + 40, Items: []Item{
			{Kind: SpanItem, Size: 16, AddrAt: at, DataAt: at + 8, PresentAt: at + 40},
			{Kind: VariableItem, Size: 8, DataAt: at + 24, PresentAt: at + 44, Number: 3},
			{Kind: MarkerItem, Size: 8, DataAt: at + 32, PresentAt: at + 45},
		},
	}
}

// startRun has source n at PC 0x100*(n+1), for tracepoint n+1.
func startRun(t testing.TB, size, writers int, shapes ...Shape) *Buffer {
	config := Config{Size: size, Writers: writers, CPUs: 1}
	for _, shape := range shapes {
		config.LargestFrame = max(config.LargestFrame, shape.Size)
	}
	layout := NewLayout(config)
	layout.Base, layout.Lease = 1<<40, 99
	b := NewBuffer(make([]byte, layout.Total), layout)
	for n, shape := range shapes {
		_, err := b.AddSource(&Source{Tracepoint: n + 1, PC: 0x100 * uint64(n+1), Shape: shape})
		require.NoError(t, err)
	}
	return b
}

// record makes a hit whose word, if the source has one, is its time.
func record(w Writer, source int, ticks uint64) {
	p := &Policy{Source: source, Tracepoint: source + 1}
	var data []Datum
	if len(w.b.Sources()[source].Shape.Items) > 0 {
		data = []Datum{{Addr: 0x5000, Data: le.AppendUint64(nil, ticks)}}
	}
	if w.b.Open(p) && w.b.Admit(p) {
		w.Record(p, Stamp{Ticks: ticks}, &amd64.Registers{}, data)
	}
}

// times checks each frame's word, and returns the frames' times.
func times(t testing.TB, b *Buffer) (list []int64) {
	var f Frame
	for index := b.Index(); index.Read(len(list), &f); list = append(list, f.Time) {
		if len(f.Memory) > 0 && int64(le.Uint64(f.Memory[0].Data)) != f.Time {
			t.Fatalf("frame %d is torn: %+v", len(list), f)
		}
	}
	return list
}

func TestLayoutsFit(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	for range 5000 {
		c := Config{Size: random.IntN(1 << random.IntN(35)), LargestFrame: 8 * random.IntN(1<<random.IntN(22)), Writers: 3, CPUs: 3}
		l := NewLayout(c)
		require.True(t, l.Holds(c.LargestFrame), "%+v", l)
		require.True(t, slices.IsSorted([]int{l.descriptor(l.Chunks), l.ChunksOffset, l.chunk(l.Chunks), l.ScratchOffset}), "%+v", l)
		require.Less(t, l.ChunkSize/FrameHeader, 1<<CommitShift)
		require.LessOrEqual(t, c.Size-l.Chunks*l.ChunkSize, max(c.Size/50, l.LargestFrame), "%+v", l)
	}
}

func TestOneWriterFillsTheBufferAndEndsTheRun(t *testing.T) {
	const size = 1 << 20
	b := startRun(t, size, 1, wordShape)
	w := b.NewWriter(0, 1)
	for n := range uint64(size) / 16 {
		record(w, 0, n)
	}
	frames, bytes := b.Usage()
	require.Greater(t, bytes, uint64(size)*99/100)
	require.Equal(t, []uint64{frames + 1, 1}, []uint64{b.Count(0, Hits), b.Count(0, Drops)})
	why, tracepoint := b.Stopped()
	require.Equal(t, []int{int(StopFull), 1}, []int{int(why), tracepoint})
}

func TestCircularBufferKeepsTheNewest(t *testing.T) {
	const hits = 10_000
	for _, size := range []int{32, 100, 4096, 100_000} {
		b := startRun(t, size, 1, wordShape)
		b.SetCircular(true)
		w := b.NewWriter(0, 1)
		for n := range uint64(hits) {
			record(w, 0, n)
		}
		kept := times(t, b)
		frames, _ := b.Usage()
		require.Len(t, kept, int(frames))
		require.Greater(t, len(kept), size/32*9/10)
		for i, time := range kept {
			require.EqualValues(t, hits-len(kept)+i, time)
		}
		require.Equal(t, []uint64{hits, 0}, []uint64{b.Count(0, Hits), b.Count(0, Drops)})
	}
}

func TestConcurrentWritersReadBackInTimeOrder(t *testing.T) {
	const writers, hits = 8, 5000
	b := startRun(t, 4<<20, writers, wordShape, Shape{Size: FrameHeader})
	var clock atomic.Uint64
	var done sync.WaitGroup
	for n := range writers {
		w := b.NewWriter(n, n)
		done.Go(func() {
			for i := range hits {
				record(w, i%2, clock.Add(1))
			}
		})
	}
	done.Wait()
	got := times(t, b)
	require.Len(t, got, writers*hits)
	require.True(t, slices.IsSorted(got))
	require.Equal(t, writers*hits/2, b.Index().Count(b.Sources()[1]))
}

func TestBlockOfAKilledWriterIsReused(t *testing.T) {
	b := startRun(t, 1<<20, 1, wordShape)
	w := b.NewWriter(0, 1)
	record(w, 0, 1)
	raw, _ := w.reserve(wordShape.Size)
	le.PutUint64(raw, 99)
	cursor := b.word(w.offset + WriterCursor)
	want := cursor.Swap(0)
	b.word(w.offset + WriterVariables).Store(5)

	w = b.NewWriter(0, 2)
	require.Equal(t, want, cursor.Load())
	require.Zero(t, b.word(w.offset+WriterVariables).Load())
	record(w, 0, 2)
	require.Equal(t, []int64{1, 2}, times(t, b))
	require.EqualValues(t, 2, b.Count(0, Hits))
	require.EqualValues(t, 1, b.word(TicketOffset).Load())
}

func TestPassCountAndCountdown(t *testing.T) {
	admitted := func(b *Buffer, p *Policy) (n int) {
		for range 10 {
			if b.Admit(p) {
				n++
			}
		}
		return n
	}
	b := startRun(t, 4096, 1, wordShape)
	require.Equal(t, 3, admitted(b, &Policy{PassCount: 3, Tracepoint: 1}))
	why, _ := b.Stopped()
	require.Equal(t, StopPassCount, why)

	b = startRun(t, 4096, 1, wordShape, Shape{})
	b.StopAfter(4, 1)
	b.StopAfter(8, 1)
	require.Equal(t, 10, admitted(b, &Policy{Source: 1}), "hits without frames do not count")
	require.Equal(t, 4, admitted(b, &Policy{}))
	why, _ = b.Stopped()
	require.Equal(t, StopCountdown, why)
}

func TestFind(t *testing.T) {
	b := startRun(t, 1<<20, 1, wordShape, wordShape, wordShape)
	w, random := b.NewWriter(0, 1), rand.New(rand.NewPCG(2, 0))
	var sources []int
	for n := range uint64(5000) {
		sources = append(sources, max(random.IntN(1000)-997, 0))
		record(w, sources[n], n)
	}
	index := b.Index()
	for from := 0; from <= len(sources); from += 50 {
		for source := range 4 {
			want := slices.Index(sources[from:], source)
			if want >= 0 {
				want += from
			}
			require.Equal(t, want, index.Find(from, func(_ int, pc uint64) bool { return pc == 0x100*uint64(source+1) }))
		}
	}
}

func TestRegroupKeepsFrames(t *testing.T) {
	b := startRun(t, 64<<10, 2, wordShape)
	writers := []Writer{b.NewWriter(0, 1), b.NewWriter(1, 2)}
	for n := range uint64(100) {
		record(writers[n%2], 0, n)
	}
	want, rich := append(times(t, b), 100), richShape()
	require.False(t, b.Holds(rich.Size))
	require.ErrorContains(t, b.Regroup(1<<20), "raise trace-buffer-size")
	require.NoError(t, b.Regroup(rich.Size))
	source, err := b.AddSource(&Source{Shape: rich})
	require.NoError(t, err)
	record(writers[1], source, 100)
	require.Equal(t, want, times(t, b))
}

func TestAggregation(t *testing.T) {
	layout := NewLayout(Config{Aggregations: 1})
	b := NewBuffer(make([]byte, layout.Total), layout)
	for _, sample := range []int64{-5, 0, 1, 2, 3, math.MaxInt64} {
		b.Sample(0, GroupKeyMask, uint64(sample))
	}
	b.Sample(0, 0, 7)
	groups, overflow := b.Groups(0)
	require.Zero(t, overflow)
	key := uint64(GroupKeyMask)
	require.Equal(t, []Group{
		{int64(key), 6, math.MinInt64, -5, math.MaxInt64, [NumBuckets]uint64{1, 1, 1, 2, 64: 1}},
		{0, 1, 7, 7, 7, [NumBuckets]uint64{4: 1}},
	}, groups)
}

// FuzzReader overwrites parts of a buffer as a traced program might, and then uses all of it.
// Each 5 bytes of damage choose a part, an offset in it, a length and a value.
func FuzzReader(f *testing.F) {
	random := rand.NewChaCha8([32]byte{})
	for n := range 40 {
		damage := make([]byte, 5*n)
		_, _ = random.Read(damage) // it never fails
		f.Add(damage)
	}
	pristine := startRun(f, 16<<10, 2, wordShape, richShape(), Shape{Size: FrameHeader}, Shape{})
	pristine.Sources()[1].PC = 0
	pristine.Sources()[1].Format = func(items [][]byte) string { return string(items[0]) }
	pristine.SetCircular(true)
	for w, n := pristine.NewWriter(0, 1), uint64(0); n < 60; n++ {
		record(w, int(n%4), n)
	}
	mem := make([]byte, pristine.Total)

	f.Fuzz(func(t *testing.T, damage []byte) {
		b := NewBuffer(mem, pristine.Layout)
		b.sources.Store(pristine.sources.Load())
		writers := []Writer{b.NewWriter(0, 1), b.NewWriter(1, 2)}
		copy(mem, pristine.mem)
		parts := [...][2]int{{0, 128}, {b.WriterOffset(0), 64}, {b.ScratchDescriptor, b.Chunks * DescriptorSize}, {b.ChunksOffset, b.Size}}
		for ; len(damage) >= 5; damage = damage[5:] {
			part := parts[damage[0]%4]
			for i := range 1 + int(damage[3]%16) {
				mem[part[0]+int(le.Uint16(damage[1:]))%part[1]+i] = damage[4]
			}
		}

		readAll := func() {
			index := b.Index()
			require.LessOrEqual(t, index.Len(), b.Size/FrameHeader)
			var frame Frame
			for n := range index.Len() {
				require.True(t, index.Read(n, &frame))
				AppendFrame(nil, &frame, amd64.HostLayout(), amd64.HostLayout().BlockSize(amd64.All))
			}
			require.Equal(t, -1, index.Find(0, func(tracepoint int, _ uint64) bool { return tracepoint == 4 }))
			_, bytes := b.Usage()
			require.LessOrEqual(t, bytes, uint64(b.Size))
		}
		readAll()
		for n := range uint64(8) {
			record(writers[n/4], int(n%4), n)
		}
		b.NewWriter(0, 3)
		if b.Regroup(2048) == nil {
			readAll()
		}
		b.Drain().Finish(func(*Source, *Frame) {})
	})
}
