package elfinfo

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var someSymbols = symbolTable{"table": 0x4000, "count.0": 0x5000}

var operands = map[string]Arg{
	"%rbx":                  {Kind: Register, Reg: 1, Index: -1, Scale: 1},
	"%ch":                   {Kind: Register, Reg: 2, Index: -1, Scale: 1, Shift: 8},
	"%bpl":                  {Kind: Register, Reg: 6, Index: -1, Scale: 1},
	"%r15w":                 {Kind: Register, Reg: 15, Index: -1, Scale: 1},
	"$0xffffffffffffffff":   {Kind: Const, Value: -1, Reg: -1, Index: -1, Scale: 1},
	"$-9223372036854775808": {Kind: Const, Value: -1 << 63, Reg: -1, Index: -1, Scale: 1},
	"$table+8":              {Kind: Const, Value: 0x4008, Reg: -1, Index: -1, Scale: 1, Relocate: true},
	"4096":                  {Kind: Memory, Value: 4096, Reg: -1, Index: -1, Scale: 1},
	"(%rsp)":                {Kind: Memory, Reg: 7, Index: -1, Scale: 1},
	"(%rax,%r9)":            {Kind: Memory, Reg: 0, Index: 9, Scale: 1},
	"-0x10(%rbp, %rcx, 4)":  {Kind: Memory, Value: -16, Reg: 6, Index: 2, Scale: 4},
	"table(,%rdi,8)":        {Kind: Memory, Value: 0x4000, Reg: -1, Index: 5, Scale: 8, Relocate: true},
	"table-8(%rax)":         {Kind: Memory, Value: 0x3ff8, Reg: 0, Index: -1, Scale: 1, Relocate: true},
	"count.0(%rip)":         {Kind: Memory, Value: 0x5000, Reg: -1, Index: -1, Scale: 1, Relocate: true},
	"-4+table(%rip)":        {Kind: Memory, Value: 0x3ffc, Reg: -1, Index: -1, Scale: 1, Relocate: true},
}

func TestOperands(t *testing.T) {
	for text, want := range operands {
		want.Size = 8
		assert.Equal(t, []Arg{want}, parseArgs("8@"+text, someSymbols.lookup), text)
		assert.Equal(t, []Arg{want}, parseArgs(text, someSymbols.lookup), "%s without a size", text)
	}
}

func TestUnknownOperands(t *testing.T) {
	want := []Arg{{Size: 4, Signed: true, Kind: Unknown, Reg: -1, Index: -1, Scale: 1}}
	for _, text := range []string{
		"", "$", "$1+", "()", "(%rax", "(%eax)", "(%rax,%rbx,3)", "8(%rip)", "%xmm0", "%fs:16", "%fs:v@tpoff",
		".LC0(%rip)", "table@GOTPCREL(%rip)", "$-table", "$table+table",
	} {
		assert.Equal(t, want, parseArgs("-4@"+text, someSymbols.lookup), text)
	}
}

func FuzzArgs(f *testing.F) {
	for text := range operands {
		f.Add("-4@" + text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, arg := range parseArgs(text, someSymbols.lookup) {
			require.Positive(t, arg.Size)
			require.Contains(t, []int{1, 2, 4, 8}, arg.Scale)
			require.Less(t, max(arg.Reg, arg.Index), 16)
		}
	})
}
