"""Models that are a way to train one network or several."""

import keras
import tensorflow as tf
from keras import layers, ops

from tests.zoo.convolutional import ConvBlock
from tests.zoo.registry import IMAGE, entry, saveable


def encoder(outputs, width=32):
    stack = [ConvBlock(width), layers.Conv2D(2 * width, 3, 2, activation="relu"), layers.Flatten()]
    return keras.Sequential([keras.Input(IMAGE), *stack, layers.Dense(outputs)])


def decoder():
    stack = [layers.Dense(4 * 4 * 32, activation="relu"), layers.Reshape((4, 4, 32))]
    stack += [layers.Conv2DTranspose(48, 3, 2, "same", activation="relu")]
    return keras.Sequential([keras.Input((4,)), *stack, layers.Conv2D(3, 3, padding="same")])


@entry(targets=None, network="encoder")
@saveable
class VAE(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.encoder, self.decoder = encoder(8), decoder()
        self.tracker, self.built = keras.metrics.Mean("total_loss"), True

    def train_step(self, images):
        with tf.GradientTape() as tape:
            mean, log_variance = tf.split(self.encoder(images, training=True), 2, -1)
            code = mean + tf.exp(log_variance / 2) * tf.random.normal(tf.shape(mean))
            loss = tf.reduce_mean((self.decoder(code) - images) ** 2)
            loss += 1e-3 * tf.reduce_mean(mean**2 + tf.exp(log_variance) - log_variance)
            loss += 1e-6 * tf.add_n([tf.nn.l2_loss(v) for v in self.trainable_weights])
        gradients = tape.gradient(loss, self.trainable_weights)
        self.optimizer.apply_gradients(zip(gradients, self.trainable_weights, strict=True))
        self.tracker.update_state(loss)
        return {"loss": self.tracker.result()}


@entry(targets=None, network="discriminator")
@saveable
class GAN(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.generator, self.discriminator = decoder(), encoder(1)
        self.seeds, self.built = keras.random.SeedGenerator(0), True

    def compile_for_test(self):
        self.compile()
        self.d_optimizer, self.g_optimizer = keras.optimizers.Adam(), keras.optimizers.Adam()

    def train_step(self, real):
        noise = keras.random.normal((ops.shape(real)[0], 4), seed=self.seeds)
        with tf.GradientTape(persistent=True) as tape:
            fake = self.discriminator(self.generator(noise, training=True), training=True)
            g_loss = ops.mean(ops.softplus(-fake))
            d_loss = ops.mean(ops.softplus(fake) + ops.softplus(-self.discriminator(real)))
        for loss, network, optimizer in (
            (d_loss, self.discriminator, self.d_optimizer),
            (g_loss, self.generator, self.g_optimizer),
        ):
            optimizer.apply(
                tape.gradient(loss, network.trainable_weights), network.trainable_weights
            )
        return {"d_loss": d_loss, "g_loss": g_loss}


@entry(network="student")
@saveable
class Distiller(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.teacher, self.student = encoder(3, 48), encoder(3)
        self.teacher.trainable = False

    def call(self, x):
        return self.student(x)

    def compute_loss(self, x=None, y=None, y_pred=None, sample_weight=None):
        soft = ops.softmax(self.teacher(x, training=False))
        return ops.mean((y - y_pred) ** 2) - ops.mean(soft * ops.log_softmax(y_pred))


@entry(targets=None, network="student")
@saveable
class Imitator(keras.Model):
    """Its teacher isn't frozen, but gets no updates."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.teacher, self.student, self.built = encoder(3, 48), encoder(3), True

    def train_step(self, x):
        with tf.GradientTape() as tape:
            loss = ops.mean((self.student(x, training=True) - self.teacher(x)) ** 2)
        weights = self.student.trainable_weights
        self.optimizer.apply(tape.gradient(loss, weights), weights)
        return {"loss": loss}


@entry(targets=None, network="encoder")
@saveable
class Contrastive(keras.Model):
    """Two views through one encoder, and a projection that is built by the first step."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.flip, self.encoder = layers.RandomFlip(), encoder(16)
        self.projection = keras.Sequential([layers.Dense(32, activation="relu"), layers.Dense(8)])
        self.built = True

    def train_step(self, images):
        with tf.GradientTape() as tape:
            views = [self.encoder(self.flip(images), training=True) for _ in range(2)]
            a, b = (ops.normalize(self.projection(view)) for view in views)
            labels = ops.arange(ops.shape(images)[0])
            loss = ops.mean(ops.sparse_categorical_crossentropy(labels, a @ ops.transpose(b), True))
        self.optimizer.apply(tape.gradient(loss, self.trainable_weights), self.trainable_weights)
        return {"loss": loss}


@entry(targets=IMAGE)
@saveable
class Autoencoder(keras.Model):
    """Its networks are arguments, and are saved in its config."""

    def __init__(self, first=None, second=None, **kwargs):
        super().__init__(**kwargs)
        self.encoder, self.decoder = first or encoder(4), second or decoder()

    def call(self, x):
        code = self.encoder(x)
        self.add_loss(1e-3 * ops.mean(code**2))
        return self.decoder(code)

    def get_config(self):
        return {"first": self.encoder, "second": self.decoder}

    @classmethod
    def from_config(cls, config):
        return cls(**keras.saving.deserialize_keras_object(config))
