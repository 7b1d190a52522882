package frames

import (
	"math"

	"github.com/tpserver/tpserver/internal/amd64"
)

// AppendFrame appends f as trace files and qTBuffer hold it (GDB manual, "Trace File Format").
//
// A register block has registerSize bytes and cannot mark a register as missing. Those that
// f lacks are filled with ones, so that a floating-point register reads as NaN and not as 0.
func AppendFrame(dst []byte, f *Frame, layout *amd64.Layout, registerSize int) []byte {
	dst = le.AppendUint16(dst, uint16(f.Tracepoint))
	dst = le.AppendUint32(dst, 0)
	start := len(dst)
	if f.Registers.Has&amd64.General != 0 {
		dst = appendRegisters(append(dst, 'R'), &f.Registers, layout, registerSize)
	}
	for _, m := range f.Memory {
		for len(m.Data) > 0 {
			n := min(len(m.Data), math.MaxUint16)
			dst = le.AppendUint16(le.AppendUint64(append(dst, 'M'), m.Addr), uint16(n))
			dst = append(dst, m.Data[:n]...)
			m = Memory{m.Addr + uint64(n), m.Data[n:]}
		}
	}
	for _, v := range f.Variables {
		dst = le.AppendUint64(le.AppendUint32(append(dst, 'V'), uint32(v.Number)), uint64(v.Value))
	}
	le.PutUint32(dst[start-4:], uint32(len(dst)-start))
	return dst
}

func appendRegisters(dst []byte, regs *amd64.Registers, layout *amd64.Layout, size int) []byte {
	end := len(dst) + size
	for n := 0; n < len(layout.Registers) && len(dst) < end; n++ {
		var ok bool
		if dst, ok = layout.Append(dst, regs, n); !ok {
			for range layout.Registers[n].Size {
				dst = append(dst, 0xff)
			}
		}
	}
	return dst
}
