package elfinfo

import (
	"strconv"
	"strings"
)

// ArgKind says where a marker's argument is.
type ArgKind uint8

// The kinds of argument.
const (
	Const    ArgKind = iota // Value
	Register                // Reg >> Shift
	Memory                  // at Value + Reg + Index*Scale
	// Unknown is anything else, such as a vector register, thread-local
	// storage, or a symbol that is stripped or ambiguous.
	Unknown
)

const noRegister = -1

// Arg is one argument of a marker.
type Arg struct {
	// Size is in bytes. It governs, whatever the width of the register named.
	Size          int
	Signed, Float bool
	Kind          ArgKind
	// Value is a constant or a displacement, with any symbol resolved.
	Value int64
	// Reg and Index are GDB's amd64 register numbers, or -1 for none.
	Reg, Index int
	// Scale multiplies Index. It is 1 unless the operand says otherwise.
	Scale int
	// Shift is 8 for ah, bh, ch and dh, and otherwise 0.
	Shift int
	// Relocate says that Value is a link-time address, to which the module's
	// load bias must be added.
	Relocate bool
}

type lookupFunc func(symbol string) (addr uint64, ok bool)

// parseArgs parses a list such as "-4@%edi 8f@16(%rsp)".
func parseArgs(text string, lookup lookupFunc) []Arg {
	// Notes written in assembly may have spaces after an operand's commas, and
	// the oldest notes use ":" for an empty list.
	text = strings.TrimPrefix(strings.ReplaceAll(text, ", ", ","), ":")
	var args []Arg
	for field := range strings.FieldsSeq(text) {
		args = append(args, parseArg(field, lookup))
	}
	return args
}

func parseArg(text string, lookup lookupFunc) Arg {
	arg := Arg{Size: 8, Kind: Unknown, Reg: noRegister, Index: noRegister, Scale: 1}
	if prefix, operand, found := strings.Cut(text, "@"); found {
		prefix, arg.Signed = strings.CutPrefix(prefix, "-")
		prefix, arg.Float = strings.CutSuffix(prefix, "f")
		size, err := strconv.ParseUint(prefix, 10, 16)
		if err != nil || size == 0 {
			arg.Signed, arg.Float = false, false
			return arg
		}
		arg.Size, text = int(size), operand
	}
	if parsed := arg; parsed.setOperand(text, lookup) {
		return parsed
	}
	return arg
}

// setOperand parses an operand in AT&T syntax.
func (a *Arg) setOperand(text string, lookup lookupFunc) bool {
	if expr, ok := strings.CutPrefix(text, "$"); ok {
		a.Kind = Const
		return a.setValue(expr, lookup)
	}
	if strings.HasPrefix(text, "%") {
		r, ok := registers[text]
		a.Kind, a.Reg, a.Shift = Register, r.number, r.shift
		return ok
	}

	a.Kind = Memory
	disp, address, indirect := strings.Cut(text, "(")
	if !indirect {
		return a.setValue(disp, lookup)
	}
	address, closed := strings.CutSuffix(address, ")")
	if !closed || disp != "" && !a.setValue(disp, lookup) {
		return false
	}
	if address == "%rip" {
		return a.Relocate // A bare number would count from no instruction.
	}
	base, rest, indexed := strings.Cut(address, ",")
	index, scale, scaled := strings.Cut(rest, ",")
	ok := true
	if base != "" || !indexed {
		a.Reg, ok = addressRegister(base)
	}
	if ok && indexed {
		a.Index, ok = addressRegister(index)
	}
	if ok && scaled {
		a.Scale, ok = map[string]int{"1": 1, "2": 2, "4": 4, "8": 8}[scale]
	}
	return ok
}

// setValue evaluates a sum of numbers and at most one symbol, such as "8+table".
func (a *Arg) setValue(expr string, lookup lookupFunc) bool {
	if expr == "" {
		return false
	}
	for expr != "" {
		end := len(expr)
		if i := strings.IndexAny(expr[1:], "+-"); i >= 0 {
			end = i + 1
		}
		term, negative := strings.CutPrefix(strings.TrimPrefix(expr[:end], "+"), "-")
		expr = expr[end:]

		value, err := strconv.ParseUint(term, 0, 64)
		if err != nil {
			if term == "" || negative || a.Relocate {
				return false
			}
			if value, a.Relocate = lookup(term); !a.Relocate {
				return false
			}
		}
		if negative {
			value = -value
		}
		a.Value += int64(value)
	}
	return true
}
