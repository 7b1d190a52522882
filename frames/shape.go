package frames

import (
	"encoding/binary"

	"github.com/tpserver/tpserver/internal/amd64"
)

// ItemKind says what an Item holds.
type ItemKind uint8

// The kinds of item.
const (
	MemoryItem   ItemKind = iota // exactly Size bytes of memory
	SpanItem                     // up to Size bytes of memory
	VariableItem                 // the value of variable Number
	MarkerItem                   // Size bytes for the source's Format
)

// Item is one thing that a frame may hold. Its fields ending in At are offsets in the frame.
type Item struct {
	Kind   ItemKind
	Size   int
	DataAt int
	// PresentAt is a byte that becomes 1 once the data is whole. For a SpanItem it is a
	// 32-bit count of the bytes copied.
	PresentAt int
	// The address of memory is Addr, plus the 64-bit word at AddrAt unless that is 0.
	Addr   uint64
	AddrAt int
	Number int
}

// Offsets from Shape.GeneralAt, after the 17 words from rax to rip.
const (
	GeneralFlags    = 8 * amd64.EFLAGS // 32 bits
	GeneralSegments = GeneralFlags + 4 // cs to gs, 16 bits each
	GeneralSize     = GeneralSegments + 12
)

// XSaveAlign is the alignment that XSAVE needs. The first byte at Shape.XSaveAt says how
// far on the image starts, from 1 to XSaveAlign.
const XSaveAlign = 64

// UnknownBase stands for an fs_base that could not be read. It makes the bases unavailable.
const UnknownBase = -1

// Shape is the fixed layout of every frame of one source, so frames carry no block headers.
type Shape struct {
	// Size is a multiple of 8. It is 0 for a source that records no frames.
	Size      int
	Registers amd64.Groups
	// BasesAt has fs_base, then gs_base.
	GeneralAt, BasesAt, XSaveAt int
	// The bytes from ClearAt on hold the items' PresentAt, and start as zero.
	ClearAt int
	Items   []Item
}

// Source is one origin of frames: a probe, or the steps that follow its hits.
type Source struct {
	Tracepoint int
	// Location is the address that GDB knows the tracepoint by. PC differs for a return probe,
	// and is 0 if each frame holds its own among the general registers.
	Location, PC uint64
	Return       bool
	// Step marks frames of while-stepping, which are no hits.
	Step  bool
	Shape Shape
	// Missing is for amd64.Registers.
	Missing uint32
	// Format turns the marker items into the text of $_sdata. An item that faulted is nil.
	Format func(items [][]byte) string
}

// Memory is a range that a frame holds.
type Memory struct {
	Addr uint64
	Data []byte
}

// Value is a trace state variable that a frame holds.
type Value struct {
	Number int
	Value  int64
}

// Frame is one recorded hit. Reading another frame into it reuses its slices.
type Frame struct {
	Tracepoint int
	// Time is in nanoseconds of CLOCK_MONOTONIC.
	Time     int64
	TID, CPU int
	Return   bool
	// Registers always has the PC.
	Registers amd64.Registers
	Memory    []Memory
	Variables []Value
	Marker    string

	raw []byte
}

// PC is where the frame was recorded.
func (f *Frame) PC() uint64 { return f.Registers.General[amd64.RIP] }

// Datum is what the interpreter collected for one item.
type Datum struct {
	Item int
	Addr uint64
	Data []byte
}

var le = binary.LittleEndian

// encode fills in all of a frame but its header, as generated code does.
func (s *Shape) encode(raw []byte, regs *amd64.Registers, data []Datum) {
	clear(raw[FrameHeader:])
	if s.Registers&amd64.General != 0 {
		general := raw[s.GeneralAt:]
		for n := range amd64.EFLAGS {
			le.PutUint64(general[8*n:], regs.General[n])
		}
		le.PutUint32(general[GeneralFlags:], uint32(regs.General[amd64.EFLAGS]))
		for i, selector := range regs.General[amd64.CS:] {
			le.PutUint16(general[GeneralSegments+2*i:], uint16(selector))
		}
	}
	if s.Registers&amd64.Bases != 0 {
		le.PutUint64(raw[s.BasesAt:], regs.FSBase)
		le.PutUint64(raw[s.BasesAt+8:], regs.GSBase)
	}
	if s.Registers&amd64.Legacy != 0 {
		_, size := amd64.Host().XSaveRequest(s.Registers)
		raw[s.XSaveAt] = 1
		copy(raw[s.XSaveAt+1:][:size], regs.XSave)
	}
	for _, d := range data {
		item := &s.Items[d.Item]
		copy(raw[item.DataAt:][:item.Size], d.Data)
		if item.AddrAt != 0 {
			le.PutUint64(raw[item.AddrAt:], d.Addr-item.Addr)
		}
		if item.Kind == SpanItem {
			le.PutUint32(raw[item.PresentAt:], uint32(len(d.Data)))
		} else {
			raw[item.PresentAt] = 1
		}
	}
}

// decode fills f from f.raw, which has the size of the source's shape.
func (s *Source) decode(f *Frame) {
	raw := f.raw
	f.Tracepoint, f.Return = s.Tracepoint, s.Return
	f.TID, f.CPU = int(le.Uint32(raw[FrameTID:])), int(le.Uint16(raw[FrameCPU:])&CPUMask)
	f.Memory, f.Variables, f.Marker = f.Memory[:0], f.Variables[:0], ""
	s.decodeRegisters(raw, &f.Registers)

	var marker [][]byte
	for i := range s.Shape.Items {
		item := &s.Shape.Items[i]
		var data []byte
		if item.Kind == SpanItem {
			data = raw[item.DataAt:][:min(int(le.Uint32(raw[item.PresentAt:])), item.Size)]
		} else if raw[item.PresentAt] == 1 {
			data = raw[item.DataAt:][:item.Size]
		}
		switch {
		case item.Kind == MarkerItem:
			marker = append(marker, data)
		case len(data) == 0:
		case item.Kind == VariableItem:
			f.setVariable(item.Number, int64(le.Uint64(data)))
		case item.AddrAt != 0:
			f.Memory = append(f.Memory, Memory{item.Addr + le.Uint64(raw[item.AddrAt:]), data})
		default:
			f.Memory = append(f.Memory, Memory{item.Addr, data})
		}
	}
	if s.Format != nil {
		f.Marker = s.Format(marker)
	}
}

// setVariable keeps only the last value that a hit traced, which is the one GDB shows.
func (f *Frame) setVariable(number int, value int64) {
	for i := range f.Variables {
		if f.Variables[i].Number == number {
			f.Variables[i].Value = value
			return
		}
	}
	f.Variables = append(f.Variables, Value{number, value})
}

func (s *Source) decodeRegisters(raw []byte, regs *amd64.Registers) {
	shape := &s.Shape
	regs.Has, regs.Missing, regs.XSave = shape.Registers|amd64.PC, s.Missing, nil
	regs.General[amd64.RIP] = s.PC
	if shape.Registers&amd64.General != 0 {
		general := raw[shape.GeneralAt:]
		for n := range amd64.EFLAGS {
			regs.General[n] = le.Uint64(general[8*n:])
		}
		regs.General[amd64.EFLAGS] = uint64(le.Uint32(general[GeneralFlags:]))
		for i := range regs.General[amd64.CS:] {
			regs.General[amd64.CS+i] = uint64(le.Uint16(general[GeneralSegments+2*i:]))
		}
	}
	if shape.Registers&amd64.Bases != 0 {
		regs.OrigRAX = ^uint64(0) // a probe never runs inside a system call
		regs.FSBase, regs.GSBase = le.Uint64(raw[shape.BasesAt:]), le.Uint64(raw[shape.BasesAt+8:])
		if int64(regs.FSBase) == UnknownBase {
			regs.Has &^= amd64.Bases
		}
	}
	if shape.Registers&amd64.Legacy != 0 {
		_, size := amd64.Host().XSaveRequest(shape.Registers)
		regs.XSave = raw[shape.XSaveAt+min(int(raw[shape.XSaveAt]), XSaveAlign):][:size]
	}
}
