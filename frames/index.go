package frames

import (
	"slices"

	"github.com/tpserver/tpserver/internal/amd64"
)

// MaxSize is the largest buffer. The index keeps offsets in 32 bits, in units of 8 bytes.
const MaxSize = 16 << 30

// Index numbers the frames of a buffer in time order. It takes 8 bytes a frame at most.
// One goroutine may use it at a time.
type Index struct {
	b       *Buffer
	offsets []uint32
	counts  map[*Source]int
	// bySource lists each source's frame numbers. The first search that gains from it builds it.
	bySource map[*Source][]uint32
}

// Index indexes the frames that are in the buffer now. If chunks are reused, no writer may run.
func (b *Buffer) Index() *Index {
	var spans []span
	total := 0
	for chunk := range b.Chunks {
		if used, count := b.committed(chunk); used > 0 {
			spans, total = append(spans, b.span(chunk, 0, used)), total+count
		}
	}
	x := &Index{b: b, offsets: make([]uint32, 0, total), counts: map[*Source]int{}}
	var last *Source
	since := 0
	tally := func(next *Source) {
		if last != nil {
			x.counts[last] += len(x.offsets) - since
		}
		last, since = next, len(x.offsets)
	}
	b.merge(spans, func(offset int, _ uint64, source *Source) bool {
		if source != last {
			tally(source)
		}
		x.offsets = append(x.offsets, uint32((offset-b.ChunksOffset)/8))
		return true
	})
	tally(nil)
	return x
}

// Len is the number of frames.
func (x *Index) Len() int { return len(x.offsets) }

// Count is the number of frames from one source.
func (x *Index) Count(source *Source) int { return x.counts[source] }

func (x *Index) at(n int) (int, *Source) {
	offset := x.b.ChunksOffset + 8*int(x.offsets[n])
	return offset, x.b.sourceAt(offset, len(x.b.mem))
}

// Read decodes frame n into f. It reports false if there is no such frame.
func (x *Index) Read(n int, f *Frame) bool {
	if n < 0 || n >= x.Len() {
		return false
	}
	offset, source := x.at(n)
	if source != nil {
		x.b.read(offset, source, f)
	}
	return source != nil
}

// Find returns the first frame from number from on that matches, or -1.
func (x *Index) Find(from int, match func(tracepoint int, pc uint64) bool) int {
	// Most searches end close by, and need no lists.
	nearby := min(x.Len(), from+256)
	for n := from; n < nearby; n++ {
		if x.matches(n, match) {
			return n
		}
	}
	best := -1
	for source := range x.counts {
		if source.PC != 0 && !match(source.Tracepoint, source.PC) {
			continue
		}
		list := x.listed(source)
		i, _ := slices.BinarySearch(list, uint32(nearby))
		for ; i < len(list) && (best < 0 || int(list[i]) < best); i++ {
			if x.matches(int(list[i]), match) {
				best = int(list[i])
			}
		}
	}
	return best
}

func (x *Index) matches(n int, match func(int, uint64) bool) bool {
	offset, source := x.at(n)
	switch {
	case source == nil:
		return false
	case source.PC == 0:
		return match(source.Tracepoint, le.Uint64(x.b.mem[offset+source.Shape.GeneralAt+8*amd64.RIP:]))
	}
	return match(source.Tracepoint, source.PC)
}

func (x *Index) listed(source *Source) []uint32 {
	if x.bySource == nil {
		x.bySource = map[*Source][]uint32{}
		for s, count := range x.counts {
			x.bySource[s] = make([]uint32, 0, count)
		}
		for n := range x.offsets {
			if _, s := x.at(n); s != nil {
				x.bySource[s] = append(x.bySource[s], uint32(n))
			}
		}
	}
	return x.bySource[source]
}
