package frames

import (
	"sync/atomic"
	"unsafe"
)

// word and half view aligned parts of the shared block as atomic values.

func (b *Buffer) word(offset int) *atomic.Uint64 {
	return (*atomic.Uint64)(unsafe.Pointer(&b.mem[offset : offset+8][0]))
}

func (b *Buffer) half(offset int) *atomic.Uint32 {
	return (*atomic.Uint32)(unsafe.Pointer(&b.mem[offset : offset+4][0]))
}
