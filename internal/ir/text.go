package ir

import (
	"fmt"
	"strings"

	"github.com/tpserver/tpserver/internal/amd64"
)

var (
	opNames = strings.Fields(`move add sub mul and or xor shl sar shr sext zext set sdiv udiv srem urem load
		context getvar setvar addvar sample switch stopafter mark jump branch guard admit commit countfault
		putvalue putmemory putstring putstack putevent`)
	condNames = strings.Fields("== != < >= <u >=u")
)

func (op Op) String() string { return opNames[op] }

func (o Operand) String() string {
	switch o.Kind {
	case Register:
		return amd64.BaseLayout().Registers[o.N].Name
	case Temp:
		return fmt.Sprintf("v%d", o.N)
	}
	if n := int64(o.N); -NullPage < n && n < NullPage {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%#x", o.N)
}

func (in Inst) String() string {
	if in.Op == Mark {
		return fmt.Sprintf("L%d:", in.Label)
	}
	text := strings.TrimSpace(in.Op.String() + " " + in.operands())
	if in.Dst != 0 {
		text = fmt.Sprintf("v%d = %s", in.Dst, text)
	}
	if in.Label != 0 {
		text += fmt.Sprintf(" -> L%d", in.Label)
	}
	return text
}

func (in Inst) operands() string {
	address := func(base Operand) string { return fmt.Sprintf("[%v%+d]", base, int64(in.Offset)) }
	variable := fmt.Sprintf("$%d.%d", in.Var.Kind, in.Var.Slot)
	switch in.Op {
	case Jump, Guard, Admit, Commit, CountFault:
		return ""
	case Move, StopAfter:
		return in.A.String()
	case SignExtend, ZeroExtend, Switch:
		return fmt.Sprintf("%v, %d", in.A, in.Size)
	case Set, Branch:
		return fmt.Sprintf("%v %s %v", in.A, condNames[in.Cond], in.B)
	case Load:
		return fmt.Sprintf("%s, %d", address(in.A), in.Size)
	case Context, GetVariable:
		return variable
	case SetVariable, AddVariable:
		return fmt.Sprintf("%s, %v", variable, in.A)
	case Sample:
		return fmt.Sprintf("%s, %v, %v", variable, in.A, in.B)
	case PutValue:
		return fmt.Sprintf("#%d, %v, %s", in.Item, in.A, address(in.B))
	case PutMemory, PutString:
		return fmt.Sprintf("#%d, %s, %d", in.Item, address(in.A), in.Size)
	case PutStack, PutEvent:
		return fmt.Sprintf("#%d", in.Item)
	}
	return fmt.Sprintf("%v, %v", in.A, in.B)
}

// Text lists a program, with cold instructions indented further.
func Text(code []Inst) string {
	var text strings.Builder
	for _, in := range code {
		if in.Cold {
			text.WriteString("\t")
		}
		fmt.Fprintln(&text, in)
	}
	return text.String()
}
