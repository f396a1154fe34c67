# The two experiments of Gao and Chen, with ASTRA's rows and plain NKM:  make paper
projector: astra-line
low: {kvp: 80, filters_mm: {Al: 2.5}}
high:
  I: {kvp: 140, filters_mm: {Al: 2.5}}
  II: {kvp: 140, filters_mm: {Al: 2.5, Cu: 1.0}}
size: 128

# Test 1, matched rays: single-row steps of the maximum residual rule, with both pairs.
matched: {type: parallel, views: 180, columns: 181, pitch: 0.016666666666666666}
steps: 20000

# Test 2, mismatched rays, with pair II. It has three times as many views and columns as the size.
epochs: 60
reduced_size: 32
reduced_epochs: 400
