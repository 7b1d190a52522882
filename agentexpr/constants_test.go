package agentexpr

import (
	"maps"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestBases(t *testing.T) {
	const number, add, ref, jumpIf, jump = byte(opConst8), byte(opAdd), byte(opRef8), byte(opIfGoto), byte(opGoto)
	for name, c := range map[string]struct {
		code []byte
		want []int
	}{
		"variable":              {[]byte{number, 1, ref}, []int{0}},
		"member":                {[]byte{number, 1, number, 2, add, ref}, []int{0}},
		"member of a pointer":   {[]byte{byte(opReg), 0, 0, number, 2, add, ref}, nil},
		"comparison":            {[]byte{number, 1, ref, number, 1, byte(opEqual)}, []int{0}},
		"collected, not size":   {[]byte{number, 1, number, 8, byte(opTrace)}, []int{0}},
		"index that branches":   {[]byte{number, 1, number, 2, jumpIf, 0, 12, number, 3, jump, 0, 14, number, 4, add, ref}, []int{0}},
		"too little on stack":   {[]byte{add, ref}, nil},
		"instruction cut short": {[]byte{number}, nil},
	} {
		require.Equal(t, c.want, slices.Sorted(maps.Keys(Bases(c.code))), name)
	}
}
