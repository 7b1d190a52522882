package tracefile

import (
	"bytes"

	"github.com/tpserver/tpserver/frames"
	"github.com/tpserver/tpserver/internal/amd64"
)

// Every x86-64 target description starts with the same registers, at these offsets.
const (
	flagsAt     = 8 * amd64.EFLAGS
	generalSize = flagsAt + 4*(amd64.NumGeneral-amd64.EFLAGS)
	xmmAt       = generalSize + 8*10 + 8*4
	mxcsrAt     = xmmAt + 16*16
)

// Frame is a frame of a file. Its slices are valid until the Reader's next call.
type Frame struct {
	Tracepoint int
	// Stamped says that the frame has Time, in nanoseconds of CLOCK_MONOTONIC, TID and CPU.
	Stamped  bool
	Time     int64
	TID, CPU int
	// PC is 0 if the file does not tell.
	PC     uint64
	Return bool
	// Dropped counts the drops that the writer noticed since the frame before.
	Dropped   uint64
	Memory    []frames.Memory
	Variables []frames.Value
	// Marker is the text of $_sdata, or nil.
	Marker []byte

	// registers is the register block, up to the first register that cannot be trusted.
	registers []byte
	// missing has a bit for each general register that had no value, as at a kernel's marker.
	missing uint32
}

// Register returns the bytes of one of rax to eflags, or of xmm0 to xmm15, by GDB's number.
// It returns nil for one that was not collected.
func (f *Frame) Register(n int) []byte {
	at, size := 8*n, 8
	switch {
	case n == amd64.EFLAGS:
		size = 4
	case n >= amd64.XMM0 && n < amd64.XMM0+16:
		at, size = xmmAt+16*(n-amd64.XMM0), 16
	case n < 0 || n > amd64.EFLAGS:
		return nil
	}
	if at+size > len(f.registers) || f.missing>>n&1 != 0 {
		return nil
	}
	return f.registers[at : at+size]
}

// tracepoint is what a header implies for the frames of a tracepoint.
type tracepoint struct {
	pc   uint64
	fast bool
}

func (h *Header) tracepoints() map[int]tracepoint {
	all := map[int]tracepoint{}
	for _, l := range h.Locations {
		t, seen := all[l.Number]
		switch {
		case h.Version == 0 && (seen || l.StepCount > 0):
			t.pc = 0
		case !seen:
			t.pc = l.Addr
		}
		t.fast = t.fast || l.FastLength > 0
		all[l.Number] = t
	}
	return all
}

// decode reads a frame's blocks, and reports whether they are well-formed.
func (f *Frame) decode(data []byte, h *Header, t tracepoint) bool {
	*f = Frame{Tracepoint: f.Tracepoint, PC: t.pc, Memory: f.Memory[:0], Variables: f.Variables[:0]}
	collected := amd64.All
	for len(data) > 0 {
		kind, body := data[0], data[1:]
		var size int
		switch {
		case kind == 'V' && len(body) >= 12:
			size = 12
			if number := int(int32(le.Uint32(body))); number == registersVariable {
				collected, f.missing = amd64.Groups(body[4]), le.Uint32(body[8:])
			} else {
				f.setVariable(number, le.Uint64(body[4:]))
			}
		case kind == 'M' && len(body) >= 10 && len(body) >= 10+int(le.Uint16(body[8:])):
			size = 10 + int(le.Uint16(body[8:]))
			if addr := le.Uint64(body); addr == markerAddr && h.Version > 0 {
				f.Marker = bytes.TrimSuffix(body[10:size], []byte{0})
			} else {
				f.Memory = append(f.Memory, frames.Memory{Addr: addr, Data: body[10:size]})
			}
		case kind == 'R' && len(body) >= h.RegisterSize && h.RegisterSize >= generalSize:
			size = h.RegisterSize
			f.registers, f.PC = body[:size], le.Uint64(body[8*amd64.RIP:])
		case kind == 'S' && len(body) >= 2 && len(body) >= 2+int(le.Uint16(body)):
			size = 2 + int(le.Uint16(body))
			f.Marker = bytes.TrimSuffix(body[2:size], []byte{0})
		default:
			return false
		}
		data = body[size:]
	}
	if collected&amd64.Legacy == 0 {
		f.registers = f.registers[:min(len(f.registers), generalSize)]
	}
	if h.Version == 0 {
		f.distrustFilling(t)
	}
	return true
}

// distrustFilling leaves out the registers that a server may have made up for GDB to save.
// gdbserver's fast tracepoints have zeros for vector registers. tpserver has all ones for
// any missing register, which neither MXCSR nor CS can really be.
func (f *Frame) distrustFilling(t tracepoint) {
	ones := func(at, size int) bool {
		return at+size <= len(f.registers) && bytes.Count(f.registers[at:at+size], []byte{0xff}) == size
	}
	if t.fast || ones(mxcsrAt, 4) {
		f.registers = f.registers[:min(len(f.registers), generalSize)]
	}
	for n := 0; n <= amd64.EFLAGS && ones(flagsAt+4, 4); n++ {
		if ones(8*n, 8) {
			f.missing |= 1 << n
		}
	}
}

func (f *Frame) setVariable(number int, value uint64) {
	switch number {
	case timeVariable:
		f.Stamped, f.Time = true, int64(value)
	case tidVariable:
		f.TID = int(value)
	case cpuVariable:
		f.CPU = int(value)
	case pcVariable:
		f.PC = value
	case returnVariable:
		f.Return = value != 0
	case droppedVariable:
		f.Dropped = value
	default:
		if number < timeVariable {
			f.Variables = append(f.Variables, frames.Value{Number: number, Value: int64(value)})
		}
	}
}
