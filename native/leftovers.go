package native

import (
	"bytes"
	"encoding/binary"
)

// FindPatches compares code at pc with the file that it came from, and returns the ranges of offsets
// that look like a Patcher's work. ours reports whether an address is in memory for trampolines.
func FindPatches(live, file []byte, pc uint64, ours func(uint64) bool) (patches [][2]int) {
	const jump, shortJump = 0xe9, 0xeb
	isJump := func(at int) bool {
		if at < 0 || at+jumpSize > len(live) || live[at] != jump {
			return false
		}
		rel := binary.LittleEndian.Uint32(live[at+1:])
		return rel&0xffffff == MirrorBits || ours(pc+uint64(at+jumpSize)+uint64(int32(rel)))
	}
	isShortJump := func(at int) bool {
		return at >= 0 && at+shortJumpSize <= len(live) && live[at] == shortJump && isJump(at+shortJumpSize+int(int8(live[at+1])))
	}
	for at := 0; at < len(live); at++ {
		if live[at] == file[at] {
			continue
		}
		// A patch may begin with bytes that it has in common with the original.
		patch := [2]int{at, at}
		for start := at - jumpSize + 1; start <= at && patch[1] == at; start++ {
			if isJump(start) {
				patch = [2]int{start, start + jumpSize}
			} else if start+shortJumpSize > at && isShortJump(start) {
				patch = [2]int{start, start + shortJumpSize}
			}
		}
		if patch[1] == at && live[at] == int3 {
			patch[1]++
		}
		if patch[1] > at {
			patches, at = append(patches, patch), patch[1]-1
		}
	}
	return patches
}

// MovedSyscall recognises the copy of a syscall instruction at pc, and returns where the original is.
func MovedSyscall(code []byte, pc uint64) (uint64, bool) {
	const syscallSize, size = 2, 9
	if len(code) < size || !bytes.HasPrefix(code, []byte{0x0f, 0x05, 0x48, 0x8d, 0x0d}) { // syscall; lea rcx
		return 0, false
	}
	return pc + size + uint64(int32(binary.LittleEndian.Uint32(code[size-4:]))) - syscallSize, true
}
