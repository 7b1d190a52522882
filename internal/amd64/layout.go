package amd64

import (
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
)

// Register is one entry of a Layout.
type Register struct {
	Name  string
	Size  int
	Group Groups

	feature, kind string
	state         int // its XSAVE component
	offset, width int // where it lies in the XSAVE image
}

// Layout is the list of registers that GDB is told of, in the order of their numbers.
type Layout struct {
	Registers []Register
	cpu       *CPU
}

// HostLayout has every register of this processor that GDB knows.
var HostLayout = sync.OnceValue(func() *Layout { return newLayout(Host()) })

// BaseLayout has the registers of every x86-64 processor.
var BaseLayout = sync.OnceValue(func() *Layout { return newLayout(&CPU{mask: legacyMask}) })

func newLayout(cpu *CPU) *Layout {
	l := &Layout{cpu: cpu}
	next := Register{feature: "core", Group: General}
	add := func(names, kind string, size int) {
		for name := range strings.FieldsSeq(names) {
			next.Name, next.kind, next.Size = name, kind, size
			l.Registers = append(l.Registers, next)
		}
	}
	saved := func(name, kind string, size, state, offset, width int) {
		next.state, next.offset, next.width = state, cpu.offsets[state]+offset, width
		add(name, kind, size)
	}
	series := func(format string, from, count int, kind string, size, state, offset, stride int) {
		for i := range count {
			saved(fmt.Sprintf(format, from+i), kind, size, state, offset+i*stride, size)
		}
	}

	add("rax rbx rcx rdx rsi rdi", "int64", 8)
	add("rbp rsp", "data_ptr", 8)
	add("r8 r9 r10 r11 r12 r13 r14 r15", "int64", 8)
	add("rip", "code_ptr", 8)
	l.Registers[RIP].Group = PC
	add("eflags", "i386_eflags", 4)
	add("cs ss ds es fs gs", "int32", 4)

	next.Group = Legacy
	series("st%d", 0, 8, "i387_ext", 10, x87State, 32, 16)
	for _, r := range []struct {
		name          string
		offset, width int
	}{
		{"fctrl", 0, 2}, {"fstat", 2, 2}, {"ftag", 4, 1}, {"fiseg", 12, 4},
		{"fioff", 8, 4}, {"foseg", 20, 4}, {"fooff", 16, 4}, {"fop", 6, 2},
	} {
		saved(r.name, "int", 4, x87State, r.offset, r.width)
	}
	next.feature = "sse"
	series("xmm%d", 0, 16, "vec128", 16, sseState, 160, 16)
	saved("mxcsr", "i386_mxcsr", 4, sseState, mxcsrOffset, 4)

	next = Register{feature: "linux", Group: Bases}
	add("orig_rax", "int", 8)
	next.feature = "segments"
	add("fs_base gs_base", "int", 8)

	next.Group = Extended
	if cpu.has(avxState) {
		next.feature = "avx"
		series("ymm%dh", 0, 16, "uint128", 16, avxState, 0, 16)
	}
	if cpu.has(zmm16State) {
		next.feature = "avx512"
		series("xmm%d", 16, 16, "vec128", 16, zmm16State, 0, 64)
		series("ymm%dh", 16, 16, "uint128", 16, zmm16State, 16, 64)
		series("k%d", 0, 8, "uint64", 8, opmaskState, 0, 8)
		series("zmm%dh", 0, 16, "v2ui128", 32, zmmHiState, 0, 32)
		series("zmm%dh", 16, 16, "v2ui128", 32, zmm16State, 32, 64)
	}
	if cpu.has(pkruState) {
		next.feature = "pkeys"
		saved("pkru", "uint32", 4, pkruState, 0, 4)
	}
	return l
}

const mxcsrOffset = 24

// BlockSize is the size of the shortest run of registers, from the first, that holds the groups.
func (l *Layout) BlockSize(groups Groups) int {
	size, end := 0, 0
	for _, r := range l.Registers {
		if end += r.Size; r.Group&groups != 0 {
			size = end
		}
	}
	return size
}

// Append appends the value of register n. It reports false, and appends nothing, if regs lacks it.
func (l *Layout) Append(dst []byte, regs *Registers, n int) ([]byte, bool) {
	r := &l.Registers[n]
	if regs.Has&r.Group == 0 || regs.Missing>>n&1 != 0 {
		return dst, false
	}
	end := len(dst) + r.Size
	if word := regs.Word(n); word != nil {
		return binary.LittleEndian.AppendUint64(dst, *word)[:end], true
	}
	if len(regs.XSave) < max(r.offset+r.width, legacySize) {
		return dst, false
	}
	dst = append(dst, make([]byte, r.Size)...)
	value := dst[end-r.Size:]
	// A component in its initial state may be left out of the image; MXCSR never is.
	present := !l.cpu.XSave || r.offset == mxcsrOffset || stateBits(regs.XSave)&(1<<r.state) != 0
	switch {
	case present && n == ftag:
		binary.LittleEndian.PutUint16(value, fullTags(regs.XSave))
	case present:
		copy(value, regs.XSave[r.offset:r.offset+r.width])
	case n == fctrl:
		binary.LittleEndian.PutUint16(value, 0x37f)
	case n == ftag:
		binary.LittleEndian.PutUint16(value, 0xffff)
	}
	return dst, true
}

// Set changes register n. The value has the register's size, and regs holds its group.
func (l *Layout) Set(regs *Registers, n int, value []byte) {
	r := &l.Registers[n]
	if word := regs.Word(n); word != nil {
		var wide [8]byte
		copy(wide[:], value)
		*word = binary.LittleEndian.Uint64(wide[:])
		return
	}
	if n == ftag {
		value = []byte{abridgedTags(binary.LittleEndian.Uint16(value))}
	}
	copy(regs.XSave[r.offset:r.offset+r.width], value)
	binary.LittleEndian.PutUint32(regs.XSave[XSaveHeader:], stateBits(regs.XSave)|1<<r.state)
}

func stateBits(xsave []byte) uint32 { return binary.LittleEndian.Uint32(xsave[XSaveHeader:]) }

// fullTags rebuilds the x87 tag word, of which FXSAVE keeps only "empty or not".
func fullTags(xsave []byte) (tags uint16) {
	const valid, zero, special, empty = 0, 1, 2, 3
	top := int(xsave[3] >> 3 & 7)
	for physical := range 8 {
		st := xsave[32+16*((physical-top)&7):]
		fraction, exponent := binary.LittleEndian.Uint64(st), binary.LittleEndian.Uint16(st[8:])&0x7fff
		tag := uint16(special)
		switch {
		case xsave[4]&(1<<physical) == 0:
			tag = empty
		case exponent == 0 && fraction == 0:
			tag = zero
		case exponent != 0 && exponent != 0x7fff && fraction>>63 == 1:
			tag = valid
		}
		tags |= tag << (2 * physical)
	}
	return tags
}

func abridgedTags(tags uint16) (used byte) {
	for physical := range 8 {
		if tags>>(2*physical)&3 != 3 {
			used |= 1 << physical
		}
	}
	return used
}
