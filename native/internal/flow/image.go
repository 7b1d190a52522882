// Package flow finds, in one ELF module, where instructions start and where
// control can arrive, so that a probe knows which bytes it may replace.
//
// Functions come from symbols, call-frame information and Go's function table.
// Code that none of them describes is accepted only if it looks like nothing
// but code. Each function is decoded from its start; one that holds data or
// does not decode cleanly is left unknown.
//
// All addresses are link-time addresses. The package makes no system calls and
// treats the file as untrusted.
package flow

import "sort"

// Image is the analysis of one module. It takes four bits for each byte of
// code, holds no copy of the code, and is safe for concurrent use.
type Image struct {
	base                         uint64 // what offsets count from
	known, boundary, entry, dead bitmap

	functions  []extent // sorted and disjoint
	coldParts  []coldPart
	innerJumps []uint32 // sorted offsets of indirect jumps that stay in their function

	restartable []span
}

// An extent is a range of offsets from Image.base.
type extent struct{ start, end uint32 }

// Known reports whether addr lies in a function that decoded cleanly to its
// end, or in the padding after one.
func (im *Image) Known(addr uint64) bool { return im.known.has(addr) }

// Boundary reports whether an instruction, which may be padding, starts at
// addr. It is false wherever Known is. A branch over a prefix makes a second
// boundary inside one instruction.
func (im *Image) Boundary(addr uint64) bool { return im.boundary.has(addr) }

// Entry reports whether control may arrive at addr other than by falling
// through from the instruction before. It errs towards true.
func (im *Image) Entry(addr uint64) bool { return im.entry.has(addr) }

// Dead reports whether the byte at addr is padding that nothing reaches.
func (im *Image) Dead(addr uint64) bool { return im.dead.has(addr) }

// Function returns the bounds of the function that holds addr, whether or not
// it is Known. A cold part counts as a function of its own here.
func (im *Image) Function(addr uint64) (start, end uint64, ok bool) {
	i, ok := im.functionIndex(addr)
	if !ok {
		return 0, 0, false
	}
	s := im.span(i)
	return s.start, s.end, true
}

func (im *Image) functionIndex(addr uint64) (int, bool) {
	offset := addr - im.base
	i := sort.Search(len(im.functions), func(i int) bool { return uint64(im.functions[i].end) > offset })
	return i, i < len(im.functions) && uint64(im.functions[i].start) <= offset
}

func (im *Image) span(function int) span {
	f := im.functions[function]
	return span{im.base + uint64(f.start), im.base + uint64(f.end)}
}

// A span is a half-open range of addresses.
type span struct{ start, end uint64 }

func (s span) holds(addr uint64) bool { return s.start <= addr && addr < s.end }
