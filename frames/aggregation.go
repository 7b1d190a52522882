package frames

import (
	"cmp"
	"math/bits"
	"slices"
	"sync/atomic"
)

const signBit = 1 << 63

// Group is the samples of one aggregation that have the same key.
type Group struct {
	Key           int64
	Count         uint64
	Sum, Min, Max int64
	// Buckets counts negative samples, zeros, and then those from 2^(i-2) to 2^(i-1)-1.
	Buckets [NumBuckets]uint64
}

// Sample adds to an aggregation, as generated code does.
func (b *Buffer) Sample(slot int, key, sample uint64) {
	table := b.AggregationOffset(slot)
	entry, ok := b.groupEntry(table, key)
	if !ok {
		b.word(table + AggregationOverflow).Add(1)
		return
	}
	raise(b.word(entry+GroupMax), sample^signBit)
	raise(b.word(entry+GroupMin), ^(sample ^ signBit))
	b.word(entry + GroupSum).Add(sample)
	bucket := 0
	if int64(sample) >= 0 {
		bucket = 1 + bits.Len64(sample)
	}
	b.word(entry + GroupBuckets + 8*bucket).Add(1)
}

func (b *Buffer) groupEntry(table int, key uint64) (int, bool) {
	stored := key ^ GroupKeyMask
	if stored == 0 {
		return table + GroupSpare*GroupSize, true
	}
	for probe := range GroupProbes {
		entry := table + (int(key*GroupHash>>GroupShift)+probe)*GroupSize
		if word := b.word(entry + GroupKey); word.CompareAndSwap(0, stored) || word.Load() == stored {
			return entry, true
		}
	}
	return 0, false
}

func raise(word *atomic.Uint64, to uint64) {
	for old := word.Load(); old < to && !word.CompareAndSwap(old, to); old = word.Load() {
	}
}

// Groups returns an aggregation's groups by key, and how many samples found no room.
// During a run, a group's sum may be ahead of its count by the samples in progress.
func (b *Buffer) Groups(slot int) (groups []Group, overflow uint64) {
	table := b.AggregationOffset(slot)
	for entry := table; entry < table+AggregationOverflow; entry += GroupSize {
		var g Group
		for i := range g.Buckets {
			g.Buckets[i] = b.word(entry + GroupBuckets + 8*i).Load()
			g.Count += g.Buckets[i]
		}
		if g.Count == 0 {
			continue
		}
		g.Key = int64(b.word(entry+GroupKey).Load() ^ GroupKeyMask)
		g.Sum = int64(b.word(entry+GroupSum).Load() + b.word(entry+GroupOwnSum).Load())
		g.Max = int64(b.word(entry+GroupMax).Load() ^ signBit)
		g.Min = int64(^b.word(entry+GroupMin).Load() ^ signBit)
		groups = append(groups, g)
	}
	slices.SortFunc(groups, func(x, y Group) int { return cmp.Compare(x.Key, y.Key) })
	return groups, b.word(table + AggregationOverflow).Load()
}
