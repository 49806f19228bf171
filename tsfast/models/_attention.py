from tsfast.nn.encoder_layer import EncoderLayer  # noqa: F401 (Pickles name it here.)
