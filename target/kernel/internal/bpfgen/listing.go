package bpfgen

import (
	"fmt"
	"strings"

	"github.com/cilium/ebpf/asm"
)

// Listing shows a program, with each instruction's number and the number that each jump goes to.
func Listing(code asm.Instructions) string {
	var text strings.Builder
	at := 0
	for _, in := range code {
		fmt.Fprintf(&text, "%5d: %v", at, in)
		if op := in.OpCode.JumpOp(); op != asm.InvalidJumpOp && op != asm.Call && op != asm.Exit {
			fmt.Fprintf(&text, " -> %d", at+1+int(in.Offset))
		}
		text.WriteByte('\n')
		at += int(in.Width())
	}
	return text.String()
}
