package native

import "github.com/tpserver/tpserver/native/internal/asm"

// PageReader returns code that reads a byte of each page from rdi up to rsi, and then makes the system call in rax.
func PageReader(pageSize int) []byte {
	const again = 1
	code, _ := asm.Assemble([]asm.Inst{ // these always assemble
		asm.Mark(again),
		asm.Movzx.B(asm.RCX, asm.RDI.At(0)),
		asm.Add.Q(asm.RDI, asm.Imm(pageSize)),
		asm.Cmp.Q(asm.RDI, asm.RSI),
		asm.Below.Jump(again),
		asm.Syscall,
	})
	return code.Code
}
