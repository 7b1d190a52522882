package native

import (
	"bytes"

	"github.com/tpserver/tpserver/native/internal/decode"
)

// original is one instruction of the program.
type original struct {
	decode.Inst
	addr uint64
	code []byte
	want *Want
	// entry says that control may arrive other than from the instruction before.
	entry bool
	// dead marks padding that never runs.
	dead bool
	// overlaps marks an instruction that another starts inside, or that other one.
	overlaps bool
	// certain is the answer of understood, once checked is set. It is slow to get.
	checked, certain bool
}

func (o *original) end() uint64 { return o.addr + uint64(o.Len) }

// understood reports whether the instruction can run at another address.
func (o *original) understood() bool {
	if !o.checked {
		o.checked, o.certain = true, o.Kind != decode.Fixed && decode.Certain(o.code)
	}
	return o.certain
}

func (o *original) isCall() bool { return o.Kind == decode.Call || o.Kind == decode.IndirectCall }

// repeats reports whether this is a string instruction with a rep prefix,
// which can be interrupted halfway.
func (o *original) repeats() bool {
	last, prefixes := o.code[o.Len-1], o.code[:o.Len-1]
	isString := o.ModRM == 0 && last >= 0xa4 && last <= 0xaf && last&^1 != 0xa8
	for _, b := range prefixes {
		isString = isString && isPrefix(b)
	}
	return isString && (bytes.IndexByte(prefixes, 0xf3) >= 0 || bytes.IndexByte(prefixes, 0xf2) >= 0)
}

func isPrefix(b byte) bool {
	return b&0xf0 == 0x40 || bytes.IndexByte([]byte{0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65, 0x66, 0x67, 0xf0, 0xf2, 0xf3}, b) >= 0
}

// decodeOne decodes an instruction of whose neighbours nothing is known.
func decodeOne(addr uint64, code []byte) *original {
	in, err := decode.Decode(code)
	if err != nil {
		in = decode.Inst{Len: min(1, len(code)), Kind: decode.Fixed}
	}
	return &original{Inst: in, addr: addr, code: code[:in.Len:in.Len], entry: true}
}

// Instruction is what stepping needs to know of an instruction.
type Instruction struct {
	Length int
	// Repeats marks a string instruction, of which a step does only one round.
	Repeats                       bool
	Syscall, PushesFlags, Returns bool
	// Stub marks the instructions that a procedure linkage table is made of.
	Stub bool
}

// Describe decodes the first instruction of code. It returns the zero Instruction if it cannot.
func Describe(code []byte) Instruction {
	const pushFlags, pushConstant, endbr64 = 0x9c, 0x68, "\xf3\x0f\x1e\xfa"
	o := decodeOne(0, code)
	if o.Kind == decode.Fixed {
		return Instruction{}
	}
	return Instruction{
		Length: o.Len, Repeats: o.repeats(), Syscall: o.Kind == decode.Syscall, Returns: o.Kind == decode.Return,
		PushesFlags: o.code[o.Len-1] == pushFlags && (o.Len == 1 || o.Len == 2 && isPrefix(o.code[0])),
		Stub:        o.Kind == decode.Jump || o.Kind == decode.IndirectJump || o.code[0] == pushConstant || string(o.code) == endbr64,
	}
}

// listUnit decodes the live code of a unit. It returns nil if that does
// not match the file, for then the analysis says nothing about it.
func listUnit(m *Module, start uint64, code []byte, wants map[uint64]*Want) []*original {
	const typicalLength = 4
	list := make([]*original, 0, len(code)/typicalLength)
	for at := 0; at < len(code); {
		addr := start + uint64(at)
		in, err := decode.Decode(code[at:])
		switch {
		case err != nil && m.dead(addr):
			return list
		case err != nil, !m.Boundary(addr) && !m.dead(addr):
			return nil
		}
		o := &original{Inst: in, addr: addr, code: code[at : at+in.Len : at+in.Len], want: wants[addr]}
		if m.restartable(addr) {
			o.Kind = decode.Fixed
		}
		o.dead = m.dead(addr) && o.want == nil && o.Kind != decode.Fixed
		o.entry = m.entry(addr) || m.dead(addr) || len(list) == 0 || list[len(list)-1].dead || list[len(list)-1].isCall()
		for inner := addr + 1; inner < o.end() && !m.dead(addr); inner++ {
			o.overlaps = o.overlaps || m.Boundary(inner)
		}
		list = append(list, o)
		at += in.Len
	}
	return list
}
