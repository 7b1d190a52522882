package frames

import (
	"cmp"
	"container/heap"
	"slices"
)

// span is the unread frames of one chunk, which one writer put there in time order.
type span struct {
	chunk       int
	offset, end int
	ticks       uint64 // of the frame at offset
}

func (b *Buffer) span(chunk, from, used int) span {
	s := span{chunk: chunk, offset: b.chunk(chunk) + from, end: b.chunk(chunk) + used}
	s.ticks = le.Uint64(b.mem[s.offset+FrameTime:])
	return s
}

type spanHeap []*span

func (h spanHeap) Len() int           { return len(h) }
func (h spanHeap) Less(i, j int) bool { return h[i].ticks < h[j].ticks }
func (h spanHeap) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *spanHeap) Push(s any)        { *h = append(*h, s.(*span)) }
func (h *spanHeap) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

// merge visits frames in time order until visit returns false, and leaves each span at its
// first frame not visited. Only spans that overlap in time are in the heap at once, so the
// cost of a frame depends on the number of writers and not on the size of the buffer.
// The rest of a span that holds something other than frames is passed over.
func (b *Buffer) merge(spans []span, visit func(offset int, ticks uint64, source *Source) bool) {
	slices.SortFunc(spans, func(x, y span) int { return cmp.Or(cmp.Compare(x.ticks, y.ticks), x.chunk-y.chunk) })
	var active spanHeap
	for next := 0; next < len(spans) || len(active) > 0; {
		if next < len(spans) && (len(active) == 0 || spans[next].ticks < active[0].ticks) {
			heap.Push(&active, &spans[next])
			next++
			continue
		}
		s := active[0]
		if source := b.sourceAt(s.offset, s.end); source == nil {
			s.offset = s.end
		} else if visit(s.offset, s.ticks, source) {
			s.offset += source.Shape.Size
		} else {
			return
		}
		if s.offset == s.end {
			heap.Pop(&active)
			continue
		}
		s.ticks = le.Uint64(b.mem[s.offset+FrameTime:])
		if len(active) > 1 {
			heap.Fix(&active, 0)
		}
	}
}

// Newest returns the time of the last frame, or false if there is none. It looks only at the chunks
// that writers still hold and at the one begun last. No hit may be in progress.
func (b *Buffer) Newest() (nanoseconds int64, ok bool) {
	var spans []span
	var last span
	for chunk := range b.Chunks {
		used, count := b.committed(chunk)
		if count == 0 {
			continue
		}
		if s := b.span(chunk, 0, used); le.Uint32(b.mem[b.descriptor(chunk)+ChunkState:]) == ChunkOwned {
			spans = append(spans, s)
		} else if s.ticks >= last.ticks {
			last = s
		}
	}
	if last.end != 0 {
		spans = append(spans, last)
	}
	b.merge(spans, func(_ int, ticks uint64, _ *Source) bool {
		nanoseconds, ok = b.Nanoseconds(ticks), true
		return true
	})
	return nanoseconds, ok
}
