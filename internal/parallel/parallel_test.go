package parallel

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"
)

func numbers(n int) (list []int) {
	for i := range n {
		list = append(list, i)
	}
	return list
}

func TestResultsKeepTheirOrder(t *testing.T) {
	for _, n := range []int{1, perWorker, 5000} {
		got, err := Map(numbers(n), func(i int) (int, error) { return i, nil })
		require.NoError(t, err)
		require.Equal(t, numbers(n), got)
	}
}

func TestTheFirstErrorWins(t *testing.T) {
	_, err := Map(numbers(5000), func(i int) (int, error) {
		if i >= 700 {
			return 0, fmt.Errorf("item %d", i)
		}
		return i, nil
	})
	require.EqualError(t, err, "item 700")
}

func TestAPanicReachesTheCaller(t *testing.T) {
	require.PanicsWithValue(t, "a bug", func() {
		_, _ = Map(numbers(5000), func(int) (int, error) { panic("a bug") })
	})
}
