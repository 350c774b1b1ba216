// SPDX-License-Identifier: GPL-2.0
/*
 * A Comedi device of 24 digital channels that is no 8255. For the guest only.
 *
 * Like the NI USB-6501 it has a direction for each pin, and keeps its latch when one changes. It
 * reaches no hardware: the pins are pulled up, and a test sees them in the module's parameters.
 */
#include <linux/comedi/comedidev.h>
#include <linux/delay.h>
#include <linux/device.h>
#include <linux/module.h>

#define CHANNELS 24
#define ALL_PINS GENMASK(CHANNELS - 1, 0)

/* How many neighbouring pins share a direction: 1, 2, 4 or 8. */
static unsigned int group = 1;
module_param(group, uint, 0644);
/* Masks of the pins that are outputs, that are high, and that have ever been low. */
static unsigned int outputs, levels = ALL_PINS, were_low;
module_param(outputs, uint, 0444);
module_param(levels, uint, 0444);
module_param(were_low, uint, 0444);
/* While this is set, a read or write hangs, as on a USB device that has stopped answering. */
static bool stuck;
module_param(stuck, bool, 0644);

static struct device *hardware;

static void update_pins(struct comedi_subdevice *s)
{
	outputs = s->io_bits;
	levels = (s->state | ~outputs) & ALL_PINS;
	were_low |= ~levels & ALL_PINS;
}

static int set_direction(struct comedi_device *dev, struct comedi_subdevice *s,
			 struct comedi_insn *insn, unsigned int *data)
{
	unsigned int first = CR_CHAN(insn->chanspec) / group * group;
	int result = comedi_dio_insn_config(dev, s, insn, data, GENMASK(first + group - 1, first));

	update_pins(s);
	return result ?: insn->n;
}

static int write_and_read(struct comedi_device *dev, struct comedi_subdevice *s,
			  struct comedi_insn *insn, unsigned int *data)
{
	while (READ_ONCE(stuck))
		msleep(20);
	comedi_dio_update_state(s, data);
	update_pins(s);
	data[1] = levels;
	return insn->n;
}

static int attach(struct comedi_device *dev, unsigned long context)
{
	int error = comedi_alloc_subdevices(dev, 1);
	struct comedi_subdevice *s = dev->subdevices;

	if (error)
		return error;
	s->type = COMEDI_SUBD_DIO;
	s->subdev_flags = SDF_READABLE | SDF_WRITABLE;
	s->n_chan = CHANNELS;
	s->maxdata = 1;
	s->range_table = &range_digital;
	s->insn_bits = write_and_read;
	s->insn_config = set_direction;
	return 0;
}

static void detach(struct comedi_device *dev)
{
}

static struct comedi_driver driver = {
	.driver_name = "per_pin_dio",
	.module = THIS_MODULE,
	.auto_attach = attach,
	.detach = detach,
};

/* The module stays until the guest ends, so nothing is ever undone. */
static int __init per_pin_dio_init(void)
{
	hardware = root_device_register("per_pin_dio");
	if (IS_ERR(hardware))
		return PTR_ERR(hardware);
	return comedi_driver_register(&driver) ?: comedi_auto_config(hardware, &driver, 0);
}
module_init(per_pin_dio_init);

MODULE_DESCRIPTION("Emulated digital I/O with a direction for each pin");
MODULE_LICENSE("GPL");
