@pytest.mark.parametrize(("filters", "size", "stride"), [(8, 5, 2), (8, 3, 1), (16, 3, 2)])
def test_one_group_for_each_channel_runs_as_depthwise(filters, size, stride):
    layer = keras.layers.Conv2D(filters, size, stride, "same", groups=8)
    layer.build((x := tf.random.normal((2, 7, 7, 8))).shape)

    def results():
        with tf.GradientTape() as tape:
            tape.watch(x)
            loss = tf.reduce_sum(tf.sin(outputs := layer(x)))
        return outputs, *tape.gradient(loss, [x, layer.kernel])

    expected = results()
    with fast_kernels([layer]):
        fast = tf.function(results, autograph=False).get_concrete_function()
    assert "DepthwiseConv2dNative" in {operation.type for operation in fast.graph.get_operations()}
    for got, wanted in zip(fast(), expected, strict=True):
        np.testing.assert_allclose(got, wanted, atol=1e-4)
