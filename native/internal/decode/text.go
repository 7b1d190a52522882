package decode

import (
	"fmt"
	"strings"

	"golang.org/x/arch/x86/x86asm"
)

// Text returns the instruction at the start of code in GNU syntax, as if it
// were at pc, and its length. An instruction that has a length but no known
// name is shown as a .byte directive. Anything else is "(bad)" with length 1,
// or 0 if code is empty, so that a listing always advances.
func Text(code []byte, pc uint64) (text string, length int) {
	var in Inst
	op, p, err := in.decode(code)
	if err != nil {
		return "(bad)", min(1, len(code))
	}
	code = code[:in.Len]
	if text := ownText(code, in, op, p); text != "" {
		return text, in.Len
	}
	inst, ok := reference(code)
	if !ok {
		return byteDirective(code), in.Len
	}
	if in.RIPDisp != 0 && op&mapMask == mapVector {
		for i, arg := range inst.Args {
			if mem, ok := arg.(x86asm.Mem); ok {
				mem.Base = x86asm.RIP
				inst.Args[i] = mem
			}
		}
	}
	return x86asm.GNUSyntax(inst, pc, nil), in.Len
}

// ownText spells the instructions that x86asm lacks or misnames, and returns ""
// for all others.
func ownText(code []byte, in Inst, op opcode, p prefixes) string {
	if op == mapVector|0x77 && in.ModRM == 0 {
		const vexL = 4
		if code[in.Len-2]&vexL != 0 {
			return "vzeroall"
		}
		return "vzeroupper"
	}
	modrm := code[in.ModRM]
	if in.ModRM == 0 || !isRegister(modrm) || in.Kind != Plain {
		return ""
	}
	reg, rep, wide := regField(modrm), p&hasRep != 0, p&hasREXW != 0
	switch {
	case op == map0F|0x01:
		return bareGroup7[modrm]
	case op == map0F|0x1e && rep && modrm == 0xfa:
		return "endbr64"
	case op == map0F|0x1e && rep && modrm == 0xfb:
		return "endbr32"
	case op == map0F|0xae && rep && reg < 4:
		return [...]string{"rdfsbase ", "rdgsbase ", "wrfsbase ", "wrgsbase "}[reg] + register(modrm, p, wide)
	case op == map0F|0xc7 && rep && reg == 7:
		return "rdpid " + register(modrm, p, true)
	case op == map0F|0xc7 && reg == 7 && !p.operand16():
		return "rdseed " + register(modrm, p, wide)
	}
	return ""
}

// register names the 32- or 64-bit register in the r/m field.
func register(modrm byte, p prefixes, wide bool) string {
	n := modrm & 7
	name := [...]string{"ax", "cx", "dx", "bx", "sp", "bp", "si", "di"}[n]
	switch extended := p&hasREXB != 0; {
	case extended && wide:
		return fmt.Sprintf("%%r%d", 8+n)
	case extended:
		return fmt.Sprintf("%%r%dd", 8+n)
	case wide:
		return "%r" + name
	}
	return "%e" + name
}

func byteDirective(code []byte) string {
	values := make([]string, len(code))
	for i, b := range code {
		values[i] = fmt.Sprintf("%#02x", b)
	}
	return ".byte " + strings.Join(values, ",")
}
