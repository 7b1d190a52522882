package decode

// modrmTSX turns the opcodes of mov-immediate into xabort and xbegin.
const modrmTSX = 0xf8

func regField(modrm byte) byte   { return modrm >> 3 & 7 }
func isRegister(modrm byte) bool { return modrm>>6 == 3 }

// validOperands reports whether a byOperands opcode exists with this ModRM byte.
func validOperands(op opcode, modrm byte) bool {
	reg := regField(modrm)
	switch op {
	case 0x8d: // lea
		return !isRegister(modrm)
	case 0x8f: // pop
		return reg == 0
	case 0xc6, 0xc7: // mov
		return reg == 0 || modrm == modrmTSX
	case 0xfe: // inc, dec
		return reg < 2
	case 0xff: // far transfers need a memory operand
		return reg != 7 && (reg != 3 && reg != 5 || !isRegister(modrm))
	}
	return true
}

// kindByOperands returns the kind of a byOperands opcode.
func kindByOperands(op opcode, modrm byte, p prefixes) Kind {
	switch op {
	case 0x8e: // mov to ss holds off traps for the next instruction
		if regField(modrm) == 2 {
			return Fixed
		}
	case 0x90: // REX.B makes it a real xchg, and f3 makes it pause
		if p&(hasREXB|hasRep) == 0 {
			return Nop
		}
	case 0xc7: // xbegin
		if modrm == modrmTSX {
			return Fixed
		}
	case 0xff:
		return [8]Kind{2: IndirectCall, 3: Fixed, 4: IndirectJump, 5: Fixed}[regField(modrm)]
	case map0F | 0x01: // mostly system instructions, some of which transfer control
		if bareGroup7[modrm] == "" || p&(hasOperandSize|hasRep|hasRepne) != 0 {
			return Fixed
		}
	}
	return Plain
}

// bareGroup7 names, by ModRM byte, the unprivileged 0f 01 instructions that
// work the same at any address.
var bareGroup7 = [256]string{
	0xd0: "xgetbv", 0xd5: "xend", 0xd6: "xtest", 0xe8: "serialize", 0xee: "rdpkru", 0xef: "wrpkru",
	0xf9: "rdtscp", 0xfa: "monitorx", 0xfb: "mwaitx", 0xfc: "clzero", 0xfd: "rdpru",
}

// extraImmediate returns the size of an immediate that only some members of a
// byOperands opcode have. wide is the size of a 16- or 32-bit immediate.
func extraImmediate(op opcode, modrm byte, p prefixes, wide int) int {
	switch {
	case op == 0xf6 && regField(modrm) < 2: // test
		return 1
	case op == 0xf7 && regField(modrm) < 2:
		return wide
	case op == map0F|0x78 && p&(hasOperandSize|hasRepne) != 0: // extrq, insertq
		return 2
	}
	return 0
}

// restrict returns Fixed if prefixes make moving the instruction doubtful, and
// otherwise kind.
func restrict(kind Kind, p prefixes, ripRelative bool) Kind {
	branch := kind >= Jump && kind <= Return
	switch {
	case p&hasStrayREX != 0, // disassemblers disagree on where it ends
		p&hasAddressSize != 0 && ripRelative, // the address wraps at 4 GiB
		p&hasLock != 0 && kind != Plain,      // raises #UD instead
		p.operand16() && branch:              // AMD truncates RIP, and Intel does not
		return Fixed
	}
	return kind
}
