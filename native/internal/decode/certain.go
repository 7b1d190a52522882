package decode

import "golang.org/x/arch/x86/x86asm"

// Certain reports whether a second opinion supports what [Decode] says of the
// instruction at the start of code: x86asm agrees on its length and on whether
// it is RIP-relative, or it is in a class that x86asm gets wrong and whose
// shape leaves no doubt. A Fixed instruction may be certain, yet must not move.
func Certain(code []byte) bool {
	var in Inst
	op, _, err := in.decode(code)
	if err != nil {
		return false
	}
	if in.Kind != Fixed && blindSpot(op) {
		return true
	}
	other, ok := reference(code[:in.Len])
	return ok && ripRelative(other) == (in.RIPDisp != 0)
}

// blindSpot reports whether x86asm lacks or misreads instructions with this
// opcode. In each case the opcode alone decides the shape.
func blindSpot(op opcode) bool {
	switch op & mapMask {
	case mapVector, map0F38, map0F3A:
		return true
	case map0F:
		switch byte(op) {
		case 0x01, // rdpkru and its neighbours
			0x0d, 0x18, 0x19, 0x1a, 0x1b, 0x1c, 0x1d, 0x1e, 0x1f, // hints, endbr64 among them
			0xae, 0xc7, // state saving, shadow stacks, rdseed, rdpid
			0xb9, 0xff: // ud1, ud0
			return true
		}
	}
	return false
}

// reference decodes with x86asm, and reports whether it found code to be
// exactly one instruction.
func reference(code []byte) (inst x86asm.Inst, ok bool) {
	// x86asm indexes past the end of some VEX instructions.
	defer func() {
		if recover() != nil {
			ok = false
		}
	}()
	inst, err := x86asm.Decode(code, 64)
	return inst, err == nil && inst.Op != 0 && inst.Len == len(code)
}

func ripRelative(inst x86asm.Inst) bool {
	for _, arg := range inst.Args {
		if mem, ok := arg.(x86asm.Mem); ok && (mem.Base == x86asm.RIP || mem.Base == x86asm.EIP) {
			return true
		}
	}
	return false
}
