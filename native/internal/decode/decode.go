package decode

import "encoding/binary"

// A window holds an instruction and enough bytes after it that decoding needs
// to check the length only once, at the end.
type window [32]byte

// Decode decodes the 64-bit instruction at the start of code. It does not
// allocate. The error is [ErrTruncated] or [ErrInvalid].
//
// fwait is an instruction of its own, as it is to the processor, although
// disassemblers join it to the x87 instruction that follows.
func Decode(code []byte) (in Inst, err error) {
	_, _, err = in.decode(code)
	return in, err
}

// Reset is like [Decode] but overwrites in. Sparing the copy of the result
// matters in a loop over a whole module.
func (in *Inst) Reset(code []byte) error {
	*in = Inst{}
	_, _, err := in.decode(code)
	return err
}

// decode fills in a zero Inst, and leaves it zero on error.
func (in *Inst) decode(code []byte) (op opcode, p prefixes, err error) {
	var w *window
	if len(code) >= len(w) {
		w = (*window)(code)
	} else {
		w = new(window)
		copy(w[:], code)
	}

	n := 0
	form := oneByteForms[w[0]]
	for (form == formPrefix || form == formREX) && n < MaxLen {
		if p&hasREX != 0 {
			p = p&^rexBits | hasStrayREX
		}
		p |= prefixBits[w[n]]
		n++
		form = oneByteForms[w[n]]
	}
	op = opcode(w[n])
	kind := oneByteKinds[w[n]]
	n++
	if form == formEscape {
		op, form, kind, n = w.escape(n, p)
	}

	shape := &shapes[form]
	size := p.operandSize()
	imm := int(shape.immediate[size])
	if shape.modRM {
		n = in.operand(w, n)
	} else {
		switch form {
		case formRel8:
			in.Rel = int64(int8(w[n]))
		case formRel32:
			in.Rel = w.signed(n, imm)
		case formRegister:
			in.ModRM = n
			n++
		case formOffset:
			if p&hasAddressSize != 0 {
				imm = 4
			}
		case formInvalid, formPrefix, formREX:
			return op, p, in.fail(n, code)
		}
	}

	if kind == byOperands {
		modrm, wide := w[in.ModRM], int(shapes[formIz].immediate[size])
		if !validOperands(op, modrm) {
			return op, p, in.fail(in.ModRM+1, code)
		}
		kind = kindByOperands(op, modrm, p)
		imm += extraImmediate(op, modrm, p, wide)
		if op == 0xc7 && modrm == modrmTSX {
			in.Rel = w.signed(n, wide)
		}
	}
	if n += imm; n > len(code) || n > MaxLen {
		return op, p, in.fail(n, code)
	}
	if p&(hasOperandSize|hasAddressSize|hasLock|hasStrayREX) != 0 {
		kind = restrict(kind, p, in.RIPDisp != 0)
	}
	if kind == CondJump {
		in.Cond = uint8(op & 0xf)
	}
	in.Len, in.Kind = n, kind
	return op, p, nil
}

// fail clears in and explains a failure that was found after reading n bytes.
func (in *Inst) fail(n int, code []byte) error {
	*in = Inst{}
	if n > len(code) && len(code) < MaxLen {
		return ErrTruncated
	}
	return ErrInvalid
}

// operand records the ModRM operand at offset n and returns the offset after it.
func (in *Inst) operand(w *window, n int) int {
	in.ModRM = n
	modrm := w[n]
	if modrm&0xc7 == 0x05 {
		in.RIPDisp = n + 1
	} else if modrm&0xc7 == 0x04 && w[n+1]&7 == 5 {
		n += 4 // The SIB byte names no base, so a displacement follows.
	}
	return n + int(operandLengths[modrm])
}

func (w *window) signed(n, size int) int64 {
	if size == 2 {
		return int64(int16(binary.LittleEndian.Uint16(w[n:])))
	}
	return int64(int32(binary.LittleEndian.Uint32(w[n:])))
}

// escape reads the opcode that the escape byte before offset n introduces, and
// returns the offset after it.
func (w *window) escape(n int, p prefixes) (op opcode, form byte, kind Kind, next int) {
	lead, b := w[n-1], w[n]
	switch {
	case lead == 0x0f && b == 0x38:
		return map0F38 | opcode(w[n+1]), formModRM, Plain, n + 2
	case lead == 0x0f && b == 0x3a:
		return map0F3A | opcode(w[n+1]), formModRMIb, Plain, n + 2
	case lead == 0x0f:
		return map0F | opcode(b), twoByteForms[b], twoByteKinds[b], n + 1
	case lead == 0x8f && b&0x1f < 8: // pop: XOP's maps start at 8 to stay clear of it
		return 0x8f, formModRM, byOperands, n
	case p&(hasOperandSize|hasLock|hasRep|hasRepne|hasREX) != 0:
		return mapVector, formInvalid, Plain, n
	}

	form = formInvalid
	switch lead {
	case 0xc5: // two-byte VEX
		n++
		form = vectorForms[w[n]]
	case 0xc4: // three-byte VEX
		n += 2
		form = vectorForm(b&0x1f, w[n])
	case 0x8f: // XOP
		n += 2
		switch b & 0x1f {
		case 8:
			form = formModRMIb
		case 9:
			form = formModRM
		case 10:
			form = formModRMId
		}
	case 0x62: // EVEX
		// Extensions after AVX-512 give these two reserved bits a meaning.
		if b&8 != 0 || w[n+1]&4 == 0 {
			kind = Fixed
		}
		n += 3
		if m := b & 7; m == 5 || m == 6 {
			form = formModRM
		} else if form = vectorForm(m, w[n]); form == formNone {
			form = formInvalid // vzeroupper exists only under VEX
		}
	}
	return mapVector | opcode(w[n]), form, kind, n + 1
}

// vectorForm returns the form of op in the maps that VEX and EVEX share.
func vectorForm(opcodeMap, op byte) byte {
	switch opcodeMap {
	case 1:
		return vectorForms[op]
	case 2:
		return formModRM
	case 3:
		return formModRMIb
	}
	return formInvalid
}
