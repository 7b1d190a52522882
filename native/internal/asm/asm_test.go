package asm

import (
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/tpserver/tpserver/native/internal/decode"
)

func listing(t *testing.T, program ...Inst) (lines []string) {
	a, err := Assemble(program)
	require.NoError(t, err)
	for at := 0; at < len(a.Code); {
		text, length := decode.Text(a.Code[at:], 0x1000+uint64(at))
		lines, at = append(lines, text), at+length
	}
	return lines
}

func TestEncodings(t *testing.T) {
	for want, in := range map[string]Inst{
		"add %r9,%rax":                     Add.Q(RAX, R9),
		"add $0x7f,%al":                    Add.B(RAX, Imm(0x7f)),
		"sub $0x80,%r15":                   Sub.Q(R15, Imm(128)),
		"and $-0x40,%rdx":                  And.Q(RDX, Imm(-64)),
		"or (%r12,%riz),%ecx":              Or.L(RCX, R12.At(0)),
		"xor %rbx,(%r13)":                  Xor.Q(R13.At(0), RBX),
		"cmpl $0x1234,%gs:0x8":             Cmp.L(GS.At(8), Imm(0x1234)),
		"lock addq $0x1,0x28(%rdx,%r12,8)": Add.Q(RDX.At(40).Indexed(R12, 3), Imm(1)).Locked(),
		"mov %sil,-0x81(%rsp)":             Mov.B(RSP.At(-129), RSI),
		"mov %r8w,(%rbp)":                  Mov.W(RBP.At(0), R8),
		"mov $-0x1,%r10d":                  Mov.Q(R10, Imm(1<<32-1)),
		"mov $-0x1,%rcx":                   Mov.Q(RCX, Imm(-1)),
		"mov $0x100000000,%rdi":            Mov.Q(RDI, Imm(1<<32)),
		"mov %fs:0x28,%rax":                Mov.Q(RAX, FS.At(40)),
		"mov %ss,%eax":                     Mov.L(RAX, SS),
		"movzbq %dil,%r8":                  Movzx.B(R8, RDI),
		"mov (%rax),%r9d":                  Movzx.L(R9, RAX.At(0)),
		"movswq (%rax),%rbx":               Movsx.W(RBX, RAX.At(0)),
		"movsxd %esi,%r10":                 Movsx.L(R10, RSI),
		"imul $0x240,%rdx,%rcx":            Imul.Q(RCX, RDX, Imm(576)),
		"idiv %r14":                        Idiv.Q(R14),
		"sar %cl,%r8":                      Sar.Q(R8, RCX),
		"btc $0x3f,%rcx":                   Btc.Q(RCX, Imm(63)),
		"lock cmpxchg %edx,(%rcx)":         Cmpxchg.L(RCX.At(0), RDX).Locked(),
		"setl %al":                         Less.Set(RAX),
		"cmovs %rax,%rdx":                  Negative.Move(RDX, RAX),
		"movups %xmm15,0x10(%r11)":         Movups(R11.At(16), XMM(15)),
		"rdpid %rax":                       Rdpid.L(RAX),
		"rdfsbase %rax":                    Rdfsbase.Q(RAX),
		"rdtscp":                           Rdtscp,
		"xsave64 (%rcx)":                   Xsave.Q(RCX.At(0)),
		"fxsave64 (%rcx)":                  Fxsave.Q(RCX.At(0)),
	} {
		assert.Equal(t, []string{want}, listing(t, in))
	}
}

func TestImpossibleInstructionsAreErrors(t *testing.T) {
	for _, in := range []Inst{
		Add.Q(RAX, Imm(1<<31)),
		Mov.Q(RAX.At(0), Imm(1<<32)),
		Mov.Q(RAX.At(0), RCX.At(0)),
		Mov.Q(Imm(1), RAX),
		Lea.Q(RAX, RAX.At(1<<31)),
		Lea.Q(RAX, RAX.At(0).Indexed(RSP, 0)),
		Shl.Q(RAX, RDX),
		Jump(1),
		Mov.Q(RAX, RAX.At(0)).OnFault(1),
	} {
		_, err := Assemble([]Inst{in})
		require.Error(t, err, "%+v", in)
	}
}

func TestJumpsAreAsShortAsTheyCanBe(t *testing.T) {
	filler := func(n int) []Inst { return slices.Repeat([]Inst{Int3}, n) }
	size := func(parts ...[]Inst) int {
		a, err := Assemble(slices.Concat(parts...))
		require.NoError(t, err)
		return len(a.Code)
	}
	jump, branch, mark := []Inst{Jump(1)}, []Inst{Equal.Jump(1)}, []Inst{Mark(1)}
	require.Equal(t, 0, size(branch, jump, mark))
	require.Equal(t, 2, size(mark, jump))
	require.Equal(t, 2+127, size(jump, filler(127), mark))
	require.Equal(t, 5+128, size(jump, filler(128), mark))
	require.Equal(t, 126+2, size(mark, filler(126), branch))
	require.Equal(t, 127+6, size(mark, filler(127), branch))
	// The second jump's growth pushes the first one out of reach.
	require.Equal(t, 6+5+128, size([]Inst{Equal.Jump(2)}, jump, filler(123), []Inst{Mark(2)}, filler(5), mark))

	require.Equal(t, "jne 0x10ce", listing(t, slices.Concat([]Inst{NotEqual.Jump(1)}, filler(200), mark)...)[0])
}

func TestFaultsAndLabelsAreLocated(t *testing.T) {
	a, err := Assemble([]Inst{Lahf, Mov.Q(RAX, RAX.At(0)).OnFault(7), Sahf, Mark(7), Int3})
	require.NoError(t, err)
	require.Equal(t, map[int]int{1: 5}, a.Faults)
	require.Equal(t, 5, a.Labels[7])
}
