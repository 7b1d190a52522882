package flow

import (
	"iter"
	"math/bits"
)

// A bitmap is a set of addresses in a fixed range. It ignores all others, so
// callers may pass addresses straight from the file.
type bitmap struct {
	base  uint64
	words []uint64
}

func newBitmap(s span) bitmap {
	return bitmap{s.start, make([]uint64, (s.end-s.start+63)/64)}
}

func (b *bitmap) has(addr uint64) bool {
	i := addr - b.base
	return i/64 < uint64(len(b.words)) && b.words[i/64]>>(i%64)&1 != 0
}

func (b *bitmap) set(addr uint64) {
	if i := addr - b.base; i/64 < uint64(len(b.words)) {
		b.words[i/64] |= 1 << (i % 64)
	}
}

// fill adds or removes every address of s.
func (b *bitmap) fill(s span, on bool) {
	i, end := s.start-b.base, min(s.end-b.base, uint64(len(b.words))*64)
	for i < end {
		n := min(64-i%64, end-i)
		mask := (uint64(1)<<n - 1) << (i % 64)
		if on {
			b.words[i/64] |= mask
		} else {
			b.words[i/64] &^= mask
		}
		i += n
	}
}

// next returns the first member in s, or s.end if there is none.
func (b *bitmap) next(s span) uint64 {
	i, end := s.start-b.base, min(s.end-b.base, uint64(len(b.words))*64)
	for ; i < end; i += 64 - i%64 {
		if w := b.words[i/64] >> (i % 64); w != 0 {
			return min(b.base+i+uint64(bits.TrailingZeros64(w)), s.end)
		}
	}
	return s.end
}

// without yields the members of b that other, which has the same range, lacks.
func (b *bitmap) without(other *bitmap) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for i := range b.words {
			for w := b.words[i] &^ other.words[i]; w != 0; w &= w - 1 {
				if !yield(b.base + uint64(i*64+bits.TrailingZeros64(w))) {
					return
				}
			}
		}
	}
}

// addCommon adds the members that x and y share. All three have the same range.
func (b *bitmap) addCommon(x, y *bitmap) {
	for i := range b.words {
		b.words[i] |= x.words[i] & y.words[i]
	}
}
