package decode

import (
	"encoding/hex"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	code, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	require.NoError(t, err)
	return code
}

// Each example is exactly one instruction, which gives its Len.
var examples = []struct {
	name, code string
	want       Inst
}{
	{"nop", "90", Inst{Kind: Nop}},
	{"two-byte nop", "66 90", Inst{Kind: Nop}},
	{"long nop", "66 66 2e 0f 1f 84 00 00000000", Inst{Kind: Nop, ModRM: 5}},
	{"pause", "f3 90", Inst{}},
	{"xchg r8", "41 90", Inst{}},
	{"endbr64", "f3 0f 1e fa", Inst{ModRM: 3}},
	{"jmp short", "eb fe", Inst{Kind: Jump, Rel: -2}},
	{"bnd jmp", "f2 e9 00010000", Inst{Kind: Jump, Rel: 256}},
	{"jne short", "75 10", Inst{Kind: CondJump, Rel: 16, Cond: 5}},
	{"jg near", "0f 8f f0ffffff", Inst{Kind: CondJump, Rel: -16, Cond: 15}},
	{"loop", "e2 80", Inst{Kind: Loop, Rel: -128}},
	{"jecxz", "67 e3 01", Inst{Kind: Loop, Rel: 1}},
	{"addr32 call", "67 e8 01000000", Inst{Kind: Call, Rel: 1}},
	{"TLS call", "66 66 48 e8 01000000", Inst{Kind: Call, Rel: 1}},
	{"notrack jmp", "3e ff e0", Inst{Kind: IndirectJump, ModRM: 2}},
	{"jmp through table", "ff 24 c5 00104000", Inst{Kind: IndirectJump, ModRM: 1}},
	{"call through GOT", "ff 15 00000000", Inst{Kind: IndirectCall, ModRM: 1, RIPDisp: 2}},
	{"rep ret", "f3 c3", Inst{Kind: Return}},
	{"ret imm", "c2 0800", Inst{Kind: Return}},
	{"syscall", "0f 05", Inst{Kind: Syscall}},
	{"int3", "cc", Inst{Kind: Trap}},
	{"hlt", "f4", Inst{Kind: Trap}},
	{"ud0", "0f ff c0", Inst{Kind: Trap, ModRM: 2}},
	{"ud1", "67 0f b9 40 16", Inst{Kind: Trap, ModRM: 3}},
	{"ud2", "0f 0b", Inst{Kind: Trap}},
	{"xbegin", "c7 f8 10000000", Inst{Kind: Fixed, Rel: 16, ModRM: 1}},
	{"far jmp", "ff 28", Inst{Kind: Fixed, ModRM: 1}},
	{"far ret", "cb", Inst{Kind: Fixed}},
	{"int 0x80", "cd 80", Inst{Kind: Fixed}},
	{"sysenter", "0f 34", Inst{Kind: Fixed}},
	{"16-bit jmp", "66 e9 0100", Inst{Kind: Fixed, Rel: 1}},
	{"16-bit ret", "66 c3", Inst{Kind: Fixed}},
	{"EIP-relative", "67 8b 05 00000000", Inst{Kind: Fixed, ModRM: 2, RIPDisp: 3}},
	{"mov ss", "8e d0", Inst{Kind: Fixed, ModRM: 1}},
	{"popf", "9d", Inst{Kind: Fixed}},
	{"lock nop", "f0 90", Inst{Kind: Fixed}},
	{"stray REX.W", "48 66 b8 0100", Inst{Kind: Fixed}},
	{"enclu", "0f 01 d7", Inst{Kind: Fixed, ModRM: 2}},
	{"mov cr0", "0f 20 05", Inst{Kind: Fixed, ModRM: 2}},
	{"rdpkru", "0f 01 ee", Inst{ModRM: 2}},
	{"movabs imm", "48 b8 0102030405060708", Inst{}},
	{"movabs address", "a1 0102030405060708", Inst{}},
	{"mov 32-bit address", "67 a1 01020304", Inst{}},
	{"enter", "c8 1000 00", Inst{}},
	{"testb", "f6 05 00000000 01", Inst{ModRM: 1, RIPDisp: 2}},
	{"testw", "66 f7 c1 0100", Inst{ModRM: 2}},
	{"not", "f7 d0", Inst{ModRM: 1}},
	{"pop memory", "8f 45 08", Inst{ModRM: 1}},
	{"fldt", "db 2d 00000000", Inst{ModRM: 1, RIPDisp: 2}},
	{"palignr", "66 0f 3a 0f 05 00000000 04", Inst{ModRM: 4, RIPDisp: 5}},
	{"extrq", "66 0f 78 c0 01 02", Inst{ModRM: 3}},
	{"3DNow", "0f 0f c1 9e", Inst{ModRM: 2}},
	{"vzeroupper", "c5 f8 77", Inst{}},
	{"vpshufd", "c5 f9 70 05 00000000 01", Inst{ModRM: 3, RIPDisp: 4}},
	{"FMA4", "c4 e3 f9 6b 05 00000000 10", Inst{ModRM: 4, RIPDisp: 5}},
	{"EVEX", "62 f1 7c 48 10 05 00000000", Inst{ModRM: 5, RIPDisp: 6}},
	{"EVEX map 5", "62 f5 7c 48 58 40 01", Inst{ModRM: 5}},
	{"XOP map 8", "8f e8 78 c2 c1 07", Inst{ModRM: 4}},
	{"XOP map 9", "8f e9 78 81 c1", Inst{ModRM: 4}},
	{"XOP map 10", "8f ea 78 10 05 00000000 01020304", Inst{ModRM: 4, RIPDisp: 5}},
}

func TestDecode(t *testing.T) {
	for _, ex := range examples {
		code := unhex(t, ex.code)
		ex.want.Len = len(code)
		got, err := Decode(code)
		require.NoError(t, err, ex.name)
		assert.Equal(t, ex.want, got, ex.name)
	}
}

func TestInvalid(t *testing.T) {
	for _, s := range []string{
		"06", "0f 04", "8d c0", "ff ff", "ff e8", "fe d0", "c6 c8 00", "d5 00 90",
		"66 c5 f8 77", "c4 e0 78 10 00", "62 f4 7c 08 01 c0", "8f eb 78 10 c0",
		strings.Repeat("66", 15) + "90", strings.Repeat("48", 40),
	} {
		code := unhex(t, s)
		_, err := Decode(code)
		assert.ErrorIs(t, err, ErrInvalid, s)
		assert.False(t, Certain(code), s)
	}
}

func TestCertainNeedsAgreement(t *testing.T) {
	assert.True(t, Certain(unhex(t, "48 8b 05 00000000")))
	assert.True(t, Certain(unhex(t, "f3 0f 1e fa")))
	// The tables give 0f 6c a length, but it exists only with a 66 prefix.
	assert.False(t, Certain(unhex(t, "0f 6c c0")))
}

func TestDecodeDoesNotAllocate(t *testing.T) {
	code := unhex(t, "62 f1 7c 48 10 05 00000000")
	assert.Zero(t, testing.AllocsPerRun(10, func() {
		_, _ = Decode(code)
		_, _ = Decode(code[:3])
	}))
}

func TestText(t *testing.T) {
	for s, want := range map[string]string{
		"48 89 e5":                   "mov %rsp,%rbp",
		"eb 10":                      "jmp 0x1012",
		"f3 0f 1e fa":                "endbr64",
		"c5 f8 77":                   "vzeroupper",
		"c5 fc 77":                   "vzeroall",
		"f3 0f c7 f8":                "rdpid %rax",
		"f3 41 0f c7 f9":             "rdpid %r9",
		"f3 48 0f ae c1":             "rdfsbase %rcx",
		"f3 41 0f ae c8":             "rdgsbase %r8d",
		"0f 01 ee":                   "rdpkru",
		"0f 01 f9":                   "rdtscp",
		"48 0f ae 24 24":             "xsave64 (%rsp)",
		"48 0f ae 6f 40":             "xrstor64 0x40(%rdi)",
		"48 0f c7 27":                "xsavec64 (%rdi)",
		"48 0f ae 07":                "fxsave64 (%rdi)",
		"c5 fe 7f 47 20":             "vmovdqu %ymm0,0x20(%rdi)",
		"c5 fe 6f 05 10000000":       "vmovdqu 0x10(%rip),%ymm0",
		"62 f1 7c 48 10 05 10000000": "vmovups 0x10(%rip),%zmm0",
		"c4 e3 f9 6b c1 10":          ".byte 0xc4,0xe3,0xf9,0x6b,0xc1,0x10",
		"06":                         "(bad)",
		"":                           "(bad)",
	} {
		code := unhex(t, s)
		text, length := Text(code, 0x1000)
		assert.Equal(t, want, text)
		assert.Equal(t, len(code), length, want)
	}
}

func FuzzDecode(f *testing.F) {
	for _, ex := range examples {
		f.Add(unhex(f, ex.code))
	}
	f.Fuzz(func(t *testing.T, code []byte) {
		in, err := Decode(code)
		text, length := Text(code, 0x1000)
		certain := Certain(code)
		require.NotEmpty(t, text)
		if err != nil {
			require.Zero(t, in)
			require.False(t, certain)
			return
		}
		require.Equal(t, in.Len, length)
		require.LessOrEqual(t, in.Len, min(MaxLen, len(code)))
		require.LessOrEqual(t, in.Kind, Fixed)
		require.Less(t, in.ModRM, in.Len)
		if in.RIPDisp != 0 {
			require.Equal(t, in.ModRM+1, in.RIPDisp)
			require.LessOrEqual(t, in.RIPDisp+4, in.Len)
		}

		// The answer depends on all of the instruction's bytes and no others.
		again, err := Decode(code[:in.Len])
		require.NoError(t, err)
		require.Equal(t, in, again)
		for n := range in.Len {
			_, err := Decode(code[:n])
			require.ErrorIs(t, err, ErrTruncated, "first %d bytes", n)
		}
	})
}
