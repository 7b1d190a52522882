package decode

import (
	"encoding/binary"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A listed instruction is one line of objdump's output.
type listed struct {
	addr uint64
	code []byte
	text string
}

func listLibrary(t testing.TB, name string) []listed {
	t.Helper()
	path, err := exec.Command("gcc", "-print-file-name="+name).Output()
	require.NoError(t, err)
	out, err := exec.Command("objdump", "-d", "--insn-width=15", strings.TrimSpace(string(path))).Output()
	require.NoError(t, err)

	var list []listed
	for line := range strings.Lines(string(out)) {
		fields := strings.Split(strings.TrimSpace(line), "\t")
		if len(fields) != 3 {
			continue
		}
		addr, err := strconv.ParseUint(strings.TrimSuffix(fields[0], ":"), 16, 64)
		require.NoError(t, err, line)
		code := unhex(t, fields[1])
		const fwait = 0x9b
		if len(code) > 1 && code[0] == fwait {
			list = append(list, listed{addr, code[:1], "fwait"})
			addr, code = addr+1, code[1:]
		}
		list = append(list, listed{addr, code, fields[2]})
	}
	return list
}

// agrees reports whether objdump's line shows the same length, RIP-relative
// address and branch target as in.
func (l listed) agrees(in Inst) bool {
	end := l.addr + uint64(in.Len)
	shows := func(before string, offset int64) bool {
		return strings.Contains(l.text+" ", before+strconv.FormatUint(end+uint64(offset), 16)+" ")
	}
	switch {
	case in.Len != len(l.code), strings.Contains(l.text, "(%rip)") != (in.RIPDisp != 0):
		return false
	case in.RIPDisp != 0:
		return shows("# ", int64(int32(binary.LittleEndian.Uint32(l.code[in.RIPDisp:]))))
	case in.Kind == Jump, in.Kind == CondJump, in.Kind == Loop, in.Kind == Call:
		return shows(" ", in.Rel)
	}
	return true
}

func TestAgreesWithObjdump(t *testing.T) {
	for _, name := range []string{"libc.so.6", "libm.so.6", "libstdc++.so.6"} {
		t.Run(name, func(t *testing.T) {
			list := listLibrary(t, name)
			require.Greater(t, len(list), 50_000)
			uncertain := 0
			for _, l := range list {
				in, err := Decode(l.code)
				if err != nil || !l.agrees(in) {
					t.Fatalf("%x: % x is %q, but decodes as %+v, %v", l.addr, l.code, l.text, in, err)
				}
				if !Certain(l.code) {
					uncertain++
				}
			}
			t.Logf("%d instructions, %d uncertain", len(list), uncertain)
			assert.LessOrEqual(t, uncertain, len(list)/1000)
		})
	}
}

func BenchmarkDecode(b *testing.B) {
	var text []byte
	for _, l := range listLibrary(b, "libc.so.6") {
		text = append(text, l.code...)
	}
	rest := text
	for b.Loop() {
		in, err := Decode(rest)
		if rest = rest[in.Len:]; err != nil {
			rest = text
		}
	}
}
